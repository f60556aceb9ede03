find_package(HDF5 REQUIRED GLOBAL COMPONENTS C)
find_package(CURL REQUIRED)
find_package(OpenSSL REQUIRED COMPONENTS Crypto)
find_package(ZLIB REQUIRED)
find_package(nlohmann_json REQUIRED GLOBAL)

spantrain_module(checkpoints)
target_link_libraries(spantrain_checkpoints
  PUBLIC spantrain_layers nlohmann_json::nlohmann_json
  PRIVATE CURL::libcurl HDF5::HDF5 OpenSSL::Crypto ZLIB::ZLIB)

file(GLOB modelling_files CONFIGURE_DEPENDS modelling/*.py)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${modelling_files})
foreach(file ${modelling_files})
  cmake_path(GET file FILENAME name)
  file(READ ${file} code)
  string(APPEND modelling_entries "{\"${name}\", R\"python(${code})python\"},\n")
endforeach()
configure_file(modelling/files.cpp.in modelling_files.cpp @ONLY)
target_sources(spantrain_checkpoints PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/modelling_files.cpp)
# Outside the module's unit, so that a change to the Python compiles little.
set_property(SOURCE ${CMAKE_CURRENT_BINARY_DIR}/modelling_files.cpp PROPERTY SKIP_UNITY_BUILD_INCLUSION ON)
