find_package(HDF5 REQUIRED GLOBAL COMPONENTS C)
find_package(ZLIB REQUIRED)
find_package(nlohmann_json REQUIRED GLOBAL)

spantrain_room(checkpoints)
target_link_libraries(spantrain_checkpoints
  PUBLIC spantrain_layers nlohmann_json::nlohmann_json
  PRIVATE HDF5::HDF5 ZLIB::ZLIB)
