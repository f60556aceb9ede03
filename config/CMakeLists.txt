find_package(yaml-cpp REQUIRED)
find_package(ZLIB REQUIRED)

spantrain_module(config)
target_link_libraries(spantrain_config PUBLIC spantrain_checkpoints spantrain_data PRIVATE yaml-cpp ZLIB::ZLIB)

set_property(SOURCE shipped.cpp PROPERTY COMPILE_DEFINITIONS
  SPANTRAIN_INSTALLED_RECIPES="${spantrain_installed_recipes}" SPANTRAIN_SOURCE_RECIPES="${PROJECT_SOURCE_DIR}/recipes")
