find_package(CLI11 REQUIRED)

spantrain_module(cli)
target_link_libraries(spantrain_cli PUBLIC spantrain_run PRIVATE CLI11::CLI11)
target_compile_definitions(spantrain_cli PRIVATE SPANTRAIN_VERSION="${PROJECT_VERSION}")
# Reading flags needs no speed, and CLI11 takes several times as long to compile with optimisation.
set_source_files_properties(command.cpp PROPERTIES COMPILE_OPTIONS -O0 SKIP_UNITY_BUILD_INCLUSION ON)

add_library(spantrain_main OBJECT main.cpp)
spantrain_source_options(spantrain_main)
target_link_libraries(spantrain_main PRIVATE spantrain_cli)

add_executable(spantrain)
target_link_libraries(spantrain PRIVATE spantrain_main spantrain_cuda)
set_target_properties(spantrain PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
