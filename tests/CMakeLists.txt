find_package(doctest REQUIRED)

file(GLOB support CONFIGURE_DEPENDS support/*.cpp)
add_library(test_support OBJECT ${support})
target_link_libraries(test_support PUBLIC doctest::doctest spantrain_core)
target_compile_definitions(test_support PUBLIC
  DOCTEST_CONFIG_SUPER_FAST_ASSERTS
  SPANTRAIN_SOURCE_DIR="${PROJECT_SOURCE_DIR}"
  SPANTRAIN_PROGRAM="${PROJECT_BINARY_DIR}/spantrain")

function(spantrain_test name)
  add_test(NAME ${name} COMMAND test_${name})
  # Tests run side by side, some with more threads than there are cores: a waiting thread must not spin.
  set_tests_properties(${name} PROPERTIES ENVIRONMENT OMP_WAIT_POLICY=passive)
endfunction()

# One test program a module, of every source file in the folder of that name. The tests in trainer/ cover every
# module from config/ up, mostly by running the program.
foreach(module core autograd layers data checkpoints trainer)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${module}/*.cpp)
  add_executable(test_${module} ${sources})
  string(REPLACE trainer cli library spantrain_${module})
  target_link_libraries(test_${module} PRIVATE test_support ${library})
  # Optimising a test takes longer than running it.
  target_compile_options(test_${module} PRIVATE -O0)
  spantrain_test(${module})
endforeach()

# The fuzzers' entry points, replayed over their corpus. fuzz/CMakeLists.txt builds them for libFuzzer.
file(GLOB sources CONFIGURE_DEPENDS fuzz/*.cpp)
target_sources(test_trainer PRIVATE ${sources})

# The kernels' tests make two programs: this one, which also uses a GPU if there is one, and that of cuda/.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS kernels/*.cpp)
add_library(kernel_tests OBJECT ${sources})
# The authors' results come as safetensors.
target_link_libraries(kernel_tests PUBLIC test_support spantrain_checkpoints)
# The double-precision references are worth optimising.
target_compile_options(kernel_tests PRIVATE -O1)
add_executable(test_kernels)
target_link_libraries(test_kernels PRIVATE kernel_tests test_support spantrain_cuda)
spantrain_test(kernels)

add_subdirectory(cuda)

# These tests alter checkpoints behind the back of our writer.
target_link_libraries(test_checkpoints PRIVATE HDF5::HDF5)
# These tests run the program, and expect it to find no GPU.
set_property(TEST trainer APPEND PROPERTY ENVIRONMENT CUDA_VISIBLE_DEVICES=)
add_dependencies(test_trainer spantrain)
# Some run it on several ranks, under Open MPI's launcher.
find_package(MPI QUIET COMPONENTS C)
if(MPI_C_FOUND AND MPIEXEC_EXECUTABLE)
  set(launcher ${MPIEXEC_EXECUTABLE})
endif()
target_compile_definitions(test_support PRIVATE SPANTRAIN_LAUNCHER="${launcher}")
