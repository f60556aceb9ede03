cmake_minimum_required(VERSION 3.25)
project(spantrain VERSION 0.1.0 LANGUAGES C CXX)

option(SPANTRAIN_TESTS "Build the tests" ON)
option(SPANTRAIN_PYTHON "Build the Python module, as pip does" OFF)
option(SPANTRAIN_WERROR "Treat compiler warnings in the source as errors" OFF)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
# With CMAKE_UNITY_BUILD, as in ./run, a target is one unit: its file-local names must differ.
set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)

include(GNUInstallDirs)
include(cmake/modules.cmake)
include(cmake/cuda.cmake)

# Compiled by nvcc for the product, and as plain C++ for the tests' emulator.
file(GLOB_RECURSE spantrain_device_sources CONFIGURE_DEPENDS kernels/*.cu)

# An installed program finds its recipes relative to itself, so that the prefix can be chosen late, or moved.
file(RELATIVE_PATH spantrain_installed_recipes
  ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_DATADIR}/spantrain/recipes)

# From the bottom up: a module includes only modules that come before it.
foreach(module core kernels distributed autograd layers data checkpoints config inference trainer cli)
  add_subdirectory(${module})
endforeach()

add_subdirectory(bench)
include(cmake/install.cmake)

if(SPANTRAIN_PYTHON)
  add_subdirectory(python)
endif()

if(SPANTRAIN_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
