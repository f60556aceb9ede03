find_package(nlohmann_json REQUIRED)
find_package(Threads REQUIRED)

foreach(module report eval step run)
  add_subdirectory(${module})
endforeach()
