spantrain_module(step)
target_link_libraries(spantrain_step PUBLIC spantrain_eval PRIVATE Threads::Threads)
