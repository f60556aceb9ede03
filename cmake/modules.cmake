# Warnings and include path of everything that we ship.
function(spantrain_source_options target)
  target_include_directories(${target} PUBLIC ${PROJECT_SOURCE_DIR})
  set(for_cxx -Wall -Wextra -Wshadow)
  set(for_cuda -Xcompiler=-Wall,-Wextra)
  if(CMAKE_UNITY_BUILD AND CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    list(APPEND for_cxx -Wno-subobject-linkage) # it takes an included source file for a header
  endif()
  if(SPANTRAIN_WERROR)
    list(APPEND for_cxx -Werror)
    list(APPEND for_cuda -Werror=all-warnings)
  endif()
  target_compile_options(${target} PRIVATE "$<$<COMPILE_LANGUAGE:CXX>:${for_cxx}>"
                                           "$<$<COMPILE_LANGUAGE:CUDA>:${for_cuda}>")
endfunction()

# Makes the library spantrain_<name> of every source file in the calling folder, main.cpp aside.
function(spantrain_module name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
  list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
  add_library(spantrain_${name} STATIC ${sources})
  spantrain_source_options(spantrain_${name})
  # A file that includes itself for each of Highway's targets cannot share a unit with others.
  foreach(source ${sources})
    file(STRINGS ${source} includes_itself REGEX "^#define HWY_TARGET_INCLUDE")
    if(includes_itself)
      set_property(SOURCE ${source} PROPERTY SKIP_UNITY_BUILD_INCLUSION ON)
    endif()
  endforeach()
endfunction()
