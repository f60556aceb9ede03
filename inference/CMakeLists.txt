find_package(nlohmann_json REQUIRED)
find_package(OpenSSL REQUIRED COMPONENTS Crypto)
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
find_package(ZLIB REQUIRED)
# Debian's has no CMake package. Its flags matter: the layout of the library's classes depends on them.
pkg_check_modules(httplib REQUIRED IMPORTED_TARGET GLOBAL cpp-httplib)

spantrain_module(inference)
target_link_libraries(spantrain_inference
  PUBLIC spantrain_config nlohmann_json::nlohmann_json
  PRIVATE PkgConfig::httplib OpenSSL::Crypto Threads::Threads ZLIB::ZLIB)
# It brings in the system's socket headers, whose many macros no other file should meet.
set_property(SOURCE server/http.cpp PROPERTY SKIP_UNITY_BUILD_INCLUSION ON)
