find_package(OpenMP REQUIRED COMPONENTS CXX)
find_package(hwy REQUIRED GLOBAL)
find_package(dnnl REQUIRED)

# A program has the CUDA back end if it links this library itself.
if(spantrain_has_cuda)
  set(sources ${spantrain_device_sources})
  find_path(NCCL_INCLUDE_DIR nccl.h HINTS ${CUDAToolkit_INCLUDE_DIRS} ENV NCCL_HOME PATH_SUFFIXES include)
  if(NOT NCCL_INCLUDE_DIR)
    message(NOTICE "Building for one GPU only: nccl.h was not found; set NCCL_HOME")
    list(FILTER sources EXCLUDE REGEX "/kernels/collectives/")
  endif()
  spantrain_cuda_library(spantrain_cuda ${sources})
  if(NCCL_INCLUDE_DIR)
    target_include_directories(spantrain_cuda SYSTEM PRIVATE ${NCCL_INCLUDE_DIR})
    # The library is loaded on first use, and must be the one of that header.
    cmake_path(GET NCCL_INCLUDE_DIR PARENT_PATH nccl_home)
    if(EXISTS ${nccl_home}/lib/libnccl.so.2)
      target_link_options(spantrain_cuda INTERFACE LINKER:-rpath,${nccl_home}/lib)
    endif()
  endif()
else()
  add_library(spantrain_cuda INTERFACE)
endif()

spantrain_module(kernels)
target_link_libraries(spantrain_kernels PUBLIC spantrain_core hwy::hwy PRIVATE OpenMP::OpenMP_CXX DNNL::dnnl)
# AVX2, AVX-512, NEON and a portable fallback. The micro-kernels keep arrays of vectors, which SVE's types forbid.
target_compile_definitions(spantrain_kernels PUBLIC
  "HWY_DISABLED_TARGETS=(HWY_SSSE3|HWY_SSE4|HWY_AVX3_DL|HWY_SVE|HWY_SVE2|HWY_SVE_256|HWY_SVE2_128)")

# Without MPI the program runs on one rank.
find_package(MPI COMPONENTS C GLOBAL)
if(MPI_C_FOUND)
  target_link_libraries(spantrain_kernels PRIVATE MPI::MPI_C)
  set_source_files_properties(collectives/link.cpp PROPERTIES
    COMPILE_DEFINITIONS "SPANTRAIN_MPI;OMPI_SKIP_MPICXX;MPICH_SKIP_MPICXX")
endif()
