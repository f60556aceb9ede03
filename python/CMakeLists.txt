find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
# pybind11 comes from PyPI, and knows where its CMake package lies.
execute_process(COMMAND ${Python_EXECUTABLE} -m pybind11 --cmakedir
  OUTPUT_VARIABLE pybind11_folder OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
find_package(pybind11 CONFIG REQUIRED HINTS ${pybind11_folder})
find_package(OpenMP REQUIRED COMPONENTS CXX)
find_path(DLPACK_INCLUDE_DIR dlpack/dlpack.h)
if(NOT DLPACK_INCLUDE_DIR)
  message(FATAL_ERROR "dlpack/dlpack.h was not found; install the packages of packages.txt")
endif()

# The module is a shared library, made of the same objects as the program.
foreach(module core kernels distributed autograd)
  set_target_properties(spantrain_${module} PROPERTIES POSITION_INDEPENDENT_CODE ON)
  target_compile_options(spantrain_${module} PRIVATE -fno-semantic-interposition)
endforeach()

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
Python_add_library(spantrain_python MODULE WITH_SOABI ${sources})
spantrain_source_options(spantrain_python)
target_include_directories(spantrain_python SYSTEM PRIVATE ${DLPACK_INCLUDE_DIR})
target_link_libraries(spantrain_python PRIVATE spantrain_autograd pybind11::headers OpenMP::OpenMP_CXX)
# It exports only its entry point, so none of its symbols can meet one of PyTorch's.
target_link_options(spantrain_python PRIVATE LINKER:--exclude-libs,ALL)
set_target_properties(spantrain_python PROPERTIES
  OUTPUT_NAME _kernels CXX_VISIBILITY_PRESET hidden INSTALL_RPATH_USE_LINK_PATH ON)

# A wheel's data goes to the environment's prefix, where the program looks for its recipes.
if(SKBUILD)
  install(TARGETS spantrain_python DESTINATION spantrain COMPONENT wheel)
  install(TARGETS spantrain_installed DESTINATION ${SKBUILD_SCRIPTS_DIR} COMPONENT wheel)
  install(DIRECTORY ../recipes DESTINATION ${SKBUILD_DATA_DIR}/${CMAKE_INSTALL_DATADIR}/spantrain COMPONENT wheel)
endif()
