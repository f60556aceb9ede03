find_package(fmt REQUIRED GLOBAL)

spantrain_module(core)
target_link_libraries(spantrain_core PUBLIC fmt::fmt)
