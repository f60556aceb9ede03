find_package(fmt REQUIRED GLOBAL)

spantrain_room(core)
target_link_libraries(spantrain_core PUBLIC fmt::fmt)
