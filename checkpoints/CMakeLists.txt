find_package(HDF5 REQUIRED GLOBAL COMPONENTS C)
find_package(CURL REQUIRED)
find_package(OpenSSL REQUIRED COMPONENTS Crypto)
find_package(ZLIB REQUIRED)
find_package(nlohmann_json REQUIRED GLOBAL)

spantrain_module(checkpoints)
target_link_libraries(spantrain_checkpoints
  PUBLIC spantrain_layers nlohmann_json::nlohmann_json
  PRIVATE CURL::libcurl HDF5::HDF5 OpenSSL::Crypto ZLIB::ZLIB)

set(modelling_file modelling/modeling_nemotron_h_superlinear.py)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${modelling_file})
file(READ ${modelling_file} modelling_code)
configure_file(modelling/modelling.cpp.in modelling.cpp @ONLY)
target_sources(spantrain_checkpoints PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/modelling.cpp)
