find_package(doctest REQUIRED)

file(GLOB support CONFIGURE_DEPENDS support/*.cpp)
add_library(test_support OBJECT ${support})
target_link_libraries(test_support PUBLIC doctest::doctest spantrain_core)
target_compile_definitions(test_support PUBLIC
  DOCTEST_CONFIG_SUPER_FAST_ASSERTS
  SPANTRAIN_SOURCE_DIR="${PROJECT_SOURCE_DIR}"
  SPANTRAIN_PROGRAM="${PROJECT_BINARY_DIR}/spantrain")

# One test program a room, of every source file in the folder of that name.
foreach(room core kernels autograd layers data checkpoints trainer)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${room}/*.cpp)
  add_executable(test_${room} ${sources})
  target_link_libraries(test_${room} PRIVATE test_support spantrain_${room})
  target_compile_options(test_${room} PRIVATE -O1)
  add_test(NAME ${room} COMMAND test_${room})
endforeach()
