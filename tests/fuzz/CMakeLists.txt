# The parsers alone, built by clang for libFuzzer, under ASan and UBSan. ./run fuzz configures this folder by itself.
cmake_minimum_required(VERSION 3.25)
project(spantrain_fuzz LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_UNITY_BUILD ON)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)
cmake_path(SET root NORMALIZE ${PROJECT_SOURCE_DIR}/../..)
include_directories(${root})
add_compile_definitions(_GLIBCXX_ASSERTIONS)
add_compile_options(-O1 -gline-tables-only -fsanitize=fuzzer-no-link,address,undefined,float-cast-overflow
                    -fno-sanitize=vptr,function -fno-sanitize-recover=all -ffunction-sections -fdata-sections)

add_executable(fuzz targets.cpp ../support/files.cpp)
target_compile_definitions(fuzz PRIVATE SPANTRAIN_WITHOUT_KERNELS)
# The linker drops the code that no target reaches, and so does not miss the kernels and HDF5 that it calls.
target_link_options(fuzz PRIVATE -fsanitize=fuzzer,address,undefined -fuse-ld=lld -Wl,--gc-sections)
target_link_libraries(fuzz PRIVATE fmt pcre2-8 simdjson snappy utf8proc yaml-cpp z zstd)

# One unit a module, of the files that match these patterns. A * reaches into subfolders.
function(fuzzed module)
  list(TRANSFORM ARGN PREPEND ${root}/${module}/)
  list(TRANSFORM ARGN APPEND .cpp)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${ARGN})
  add_library(${module} OBJECT ${sources})
  target_link_libraries(fuzz PRIVATE ${module})
endfunction()

fuzzed(core *)
fuzzed(kernels collectives/link collectives/world span_search/geometry)
fuzzed(distributed ranks)
fuzzed(layers attention_settings config tuning)
fuzzed(data *)
include(${root}/cmake/tasks.cmake)
spantrain_task_list(data)
fuzzed(checkpoints attention_keys checksum config_json families/* half_floats hub/name json_object safetensors
       stored_tensor tensor_names)
fuzzed(config *section* fields node parse rank_timeout read_yaml recipe stages)
fuzzed(trainer report/expert_load report/run_record report/score_record report/settings run/log_lines run/metrics
       run/score_log run/set_aside)
