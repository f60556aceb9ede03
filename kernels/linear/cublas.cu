#include "kernels/linear/cublas.cuh"

#include <cublas_v2.h>

#include <limits>
#include <vector>

#include "kernels/cuda/library.cuh"
#include "kernels/cuda/runtime.cuh"

// The header overloads this name for C++, so decltype cannot tell its type.
using CublasGemmEx = cublasStatus_t(cublasHandle_t, cublasOperation_t, cublasOperation_t, int, int, int, const void*,
                                    const void*, cudaDataType, int, const void*, cudaDataType, int, const void*, void*,
                                    cudaDataType, int, cublasComputeType_t, cublasGemmAlgo_t);

extern "C" {
[[gnu::weak]] decltype(cublasCreate_v2) cublasCreate_v2;
[[gnu::weak]] decltype(cublasSetStream_v2) cublasSetStream_v2;
[[gnu::weak]] decltype(cublasSetWorkspace_v2) cublasSetWorkspace_v2;
[[gnu::weak]] decltype(cublasSetMathMode) cublasSetMathMode;
[[gnu::weak]] decltype(cublasSetAtomicsMode) cublasSetAtomicsMode;
[[gnu::weak]] decltype(cublasGetStatusName) cublasGetStatusName;
[[gnu::weak]] decltype(cublasGemmGroupedBatchedEx) cublasGemmGroupedBatchedEx;
[[gnu::weak]] CublasGemmEx cublasGemmEx;
}

namespace spantrain::kernels::cuda {
namespace {

constexpr Index kWorkspaceBytes = Index{32} << 20;  // what NVIDIA recommends from Hopper on

constexpr SharedLibrary kCublas{"cuBLAS", "libcublas", CUBLAS_VER_MAJOR};
#define SPANTRAIN_CUBLAS(function) kCublas.find(function, #function)

void check_cublas(cublasStatus_t status, const char* call) {
  if (status == CUBLAS_STATUS_SUCCESS) return;
  throw Error("cuBLAS failed at {}, or the GPU in work queued before it: {}; `spantrain selftest` checks every kernel",
              call, SPANTRAIN_CUBLAS(cublasGetStatusName)(status));
}

// Like the stream, it is never torn down.
cublasHandle_t open_cublas() {
  cublasHandle_t handle = nullptr;
  check_cublas(SPANTRAIN_CUBLAS(cublasCreate_v2)(&handle), "cublasCreate");
  // Setting the stream resets the workspace, so it comes first. With its own, the handle ignores other streams.
  check_cublas(SPANTRAIN_CUBLAS(cublasSetStream_v2)(handle, stream()), "cublasSetStream");
  std::byte* workspace = allocate(kWorkspaceBytes);
  ensure(workspace != nullptr, "out of memory: the GPU has no room for cuBLAS's workspace");
  check_cublas(SPANTRAIN_CUBLAS(cublasSetWorkspace_v2)(handle, workspace, kWorkspaceBytes), "cublasSetWorkspace");
  // The default mode, to which this flag is added, has no TF32.
  check_cublas(SPANTRAIN_CUBLAS(cublasSetMathMode)(handle, CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION),
               "cublasSetMathMode");
  check_cublas(SPANTRAIN_CUBLAS(cublasSetAtomicsMode)(handle, CUBLAS_ATOMICS_NOT_ALLOWED), "cublasSetAtomicsMode");
  return handle;
}

cublasHandle_t cublas_handle() {
  static cublasHandle_t handle = open_cublas();
  return handle;
}

cudaDataType cublas_type(const View& view) {
  ensure(view.dtype == DType::fp32 || view.dtype == DType::bf16, "a product takes fp32 or bf16, not {}",
         name_of(view.dtype));
  return view.dtype == DType::bf16 ? CUDA_R_16BF : CUDA_R_32F;
}

cublasOperation_t cublas_operation(bool transposed) { return transposed ? CUBLAS_OP_T : CUBLAS_OP_N; }

// Only a side or a stride has to fit: a matrix may have more elements.
int cublas_size(Index size) {
  require(size <= std::numeric_limits<int>::max(),
          "a matrix with a side of {} is too large for the GPU; try a shorter length or a smaller micro_batch", size);
  return static_cast<int>(size);
}

// A view of one row may have any stride, but cuBLAS wants one that covers the row.
int leading_dimension(const View& view) {
  return cublas_size(std::max<Index>(view.rows > 1 ? view.stride : view.columns, 1));
}

// cuBLAS is column-major, and sees each matrix transposed. So it computes c^T = b^T a^T: its first factor is our b.
struct CublasSizes {
  CublasSizes(const Product& product, ProductForm form)
      : m(cublas_size(product.c.columns)),
        n(cublas_size(product.c.rows)),
        k(cublas_size(form.a_transposed ? product.a.rows : product.a.columns)),
        first(leading_dimension(product.b)),
        second(leading_dimension(product.a)),
        result(leading_dimension(product.c)) {}

  int m, n, k;
  int first, second, result;  // leading dimensions
};

}  // namespace

bool cublas_takes(const Product& product) {
  return product.a.dtype == product.b.dtype && (product.c.dtype == product.a.dtype || product.c.dtype == DType::fp32);
}

void cublas_multiply(const Product& product, ProductForm form) {
  const CublasSizes sizes(product, form);
  if (in_dry_run()) return;
  static auto* const gemm = kCublas.find<CublasGemmEx>(cublasGemmEx, "cublasGemmEx");
  const float alpha = 1;
  const float beta = form.accumulate ? 1 : 0;
  check_cublas(gemm(cublas_handle(), cublas_operation(form.b_transposed), cublas_operation(form.a_transposed), sizes.m,
                    sizes.n, sizes.k, &alpha, product.b.data, cublas_type(product.b), sizes.first, product.a.data,
                    cublas_type(product.a), sizes.second, &beta, product.c.data, cublas_type(product.c), sizes.result,
                    CUBLAS_COMPUTE_32F, CUBLAS_GEMM_DEFAULT),
               "cublasGemmEx");
}

bool cublas_takes_group(std::span<const Product> products) {
  const auto fits = [&](const View& view) {
    return view.dtype == products.front().c.dtype && reinterpret_cast<std::uintptr_t>(view.data) % 16 == 0 &&
           leading_dimension(view) * size_of(view.dtype) % 16 == 0;
  };
  return std::all_of(products.begin(), products.end(),
                     [&](const Product& product) { return fits(product.a) && fits(product.b) && fits(product.c); });
}

void cublas_multiply_group(std::span<const Product> products, ProductForm form) {
  const size_t count = products.size();
  const size_t apart = count + count % 2;  // cuBLAS has refused arrays that were not aligned to 16 bytes
  std::vector<void*> addresses(3 * apart);
  std::vector<CublasSizes> sizes;
  for (size_t i = 0; i < count; ++i) {
    addresses[i] = products[i].b.data;
    addresses[apart + i] = products[i].a.data;
    addresses[2 * apart + i] = products[i].c.data;
    sizes.emplace_back(products[i], form);
  }
  // The addresses are read on the device, and all else on the host.
  const DeviceArray<void*> table(addresses);
  if (in_dry_run()) return;
  const auto each = [&](int CublasSizes::*size) {
    std::vector<int> values(count);
    for (size_t i = 0; i < count; ++i) values[i] = sizes[i].*size;
    return values;
  };
  const auto all = [count](auto value) { return std::vector<decltype(value)>(count, value); };
  const cudaDataType type = cublas_type(products.front().c);
  static auto* const gemm = SPANTRAIN_CUBLAS(cublasGemmGroupedBatchedEx);
  check_cublas(gemm(cublas_handle(), all(cublas_operation(form.b_transposed)).data(),
                    all(cublas_operation(form.a_transposed)).data(), each(&CublasSizes::m).data(),
                    each(&CublasSizes::n).data(), each(&CublasSizes::k).data(), all(1.0F).data(), table.data(), type,
                    each(&CublasSizes::first).data(), table.data() + apart, type, each(&CublasSizes::second).data(),
                    all(form.accumulate ? 1.0F : 0.0F).data(), table.data() + 2 * apart, type,
                    each(&CublasSizes::result).data(), static_cast<int>(count), all(1).data(), CUBLAS_COMPUTE_32F),
               "cublasGemmGroupedBatchedEx");
}

}  // namespace spantrain::kernels::cuda
