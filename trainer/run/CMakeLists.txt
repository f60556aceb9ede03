spantrain_module(run)
target_link_libraries(spantrain_run PUBLIC spantrain_step PRIVATE Threads::Threads)
