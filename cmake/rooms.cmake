# Warnings and include path of everything that we ship.
function(spantrain_source_options target)
  target_include_directories(${target} PUBLIC ${PROJECT_SOURCE_DIR})
  target_compile_options(${target} PRIVATE -Wall -Wextra -Wshadow $<$<BOOL:${SPANTRAIN_WERROR}>:-Werror>)
endfunction()

# Makes the library spantrain_<name> of every source file in the calling folder, main.cpp aside.
function(spantrain_room name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
  list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
  add_library(spantrain_${name} STATIC ${sources})
  spantrain_source_options(spantrain_${name})
endfunction()
