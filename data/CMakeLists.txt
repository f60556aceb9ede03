find_package(nlohmann_json REQUIRED)
find_package(simdjson REQUIRED)
find_package(ZLIB REQUIRED)
find_library(SNAPPY_LIBRARY snappy REQUIRED)
find_library(ZSTD_LIBRARY zstd REQUIRED)
find_path(PCRE2_INCLUDE_DIR pcre2.h REQUIRED)
find_library(PCRE2_LIBRARY pcre2-8 REQUIRED)
find_library(UTF8PROC_LIBRARY utf8proc REQUIRED)

spantrain_module(data)
include(../cmake/tasks.cmake)
spantrain_task_list(spantrain_data)
target_include_directories(spantrain_data SYSTEM PRIVATE ${PCRE2_INCLUDE_DIR})
target_link_libraries(spantrain_data PUBLIC spantrain_core PRIVATE nlohmann_json::nlohmann_json simdjson::simdjson
                                                             ${PCRE2_LIBRARY} ${UTF8PROC_LIBRARY}
                                                             ZLIB::ZLIB ${SNAPPY_LIBRARY} ${ZSTD_LIBRARY})
