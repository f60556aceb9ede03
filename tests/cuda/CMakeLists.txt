find_package(Boost 1.74 CONFIG REQUIRED COMPONENTS context)

# The emulator's headers shadow CUDA's and our PTX. It checks addresses by hand, and is not instrumented, for speed.
file(GLOB emulator_sources CONFIGURE_DEPENDS emulator/*.cpp)
list(FILTER emulator_sources EXCLUDE REGEX "_test\\.cpp$")
add_library(cuda_emulator OBJECT ${emulator_sources})
target_include_directories(cuda_emulator PUBLIC emulator)
spantrain_source_options(cuda_emulator)
target_link_libraries(cuda_emulator PUBLIC spantrain_kernels Boost::context ${CMAKE_DL_LIBS})
target_link_options(cuda_emulator INTERFACE -fsanitize=address,undefined)

# Makes an object library of device sources, compiled as plain C++ against the emulator.
function(emulated_library target)
  add_library(${target} OBJECT ${ARGN})
  set_source_files_properties(${ARGN} PROPERTIES LANGUAGE CXX)
  target_include_directories(${target} PRIVATE emulator)
  spantrain_source_options(${target})
  target_link_libraries(${target} PRIVATE spantrain_core)
  target_compile_options(${target} PRIVATE
    -O1 -g1 -Wno-unknown-pragmas $<$<CXX_COMPILER_ID:Clang>:-Wno-pass-failed>
    -fsanitize=address,alignment,bounds,shift,signed-integer-overflow -fno-sanitize-recover=all
    -fno-sanitize-address-use-after-scope)
endfunction()

emulated_library(spantrain_cuda_emulated ${spantrain_device_sources})

# The program itself, with the emulator as its GPU. Only the device sources are compiled anew.
add_executable(spantrain_emulated)
target_link_libraries(spantrain_emulated PRIVATE spantrain_cuda_emulated cuda_emulator spantrain_main)
set_target_properties(spantrain_emulated PROPERTIES OUTPUT_NAME spantrain)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_executable(test_cuda ${sources})
target_compile_options(test_cuda PRIVATE -O0)
target_compile_definitions(test_cuda PRIVATE SPANTRAIN_EMULATED_PROGRAM="$<TARGET_FILE:spantrain_emulated>")
target_link_libraries(test_cuda PRIVATE spantrain_cuda_emulated cuda_emulator kernel_tests test_support spantrain_run)
add_dependencies(test_cuda spantrain spantrain_emulated)
spantrain_test(cuda)
set_tests_properties(cuda PROPERTIES COST 100) # the longest starts first

# The emulator's own tests, with kernels that have faults planted in them.
file(GLOB sources CONFIGURE_DEPENDS emulator/*_test.cpp)
emulated_library(emulator_tests ${sources})
target_link_libraries(emulator_tests PRIVATE test_support)
add_executable(test_emulator)
target_link_libraries(test_emulator PRIVATE emulator_tests cuda_emulator test_support)
spantrain_test(emulator)

if(spantrain_has_cuda)
  find_program(PTXAS ptxas HINTS ${CUDAToolkit_BIN_DIR} REQUIRED)
  get_target_property(ptx_folders spantrain_cuda PTX_FOLDERS)
  add_custom_target(check_spills COMMAND ${PROJECT_SOURCE_DIR}/.ci/check-spills ${PTXAS} ${ptx_folders} VERBATIM)
  add_dependencies(check_spills spantrain_cuda)
else()
  add_custom_target(check_spills COMMAND ${CMAKE_COMMAND} -E echo "Skipped: this build has no CUDA back end" VERBATIM)
endif()
