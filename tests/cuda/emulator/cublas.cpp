// cuBLAS's products, with the rules of its manual. Matrices are column-major.
#include <cublas_v2.h>
#include <sanitizer/asan_interface.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <list>
#include <memory>
#include <numeric>
#include <vector>

#include "core/index.h"
#include "tests/cuda/emulator/device.h"
#include "tests/reference/bf16.h"

struct cublasContext {
  cudaStream_t stream = nullptr;
  bool has_workspace = false;
  cublasMath_t math = CUBLAS_DEFAULT_MATH;
};

namespace spantrain::emulator {
namespace {

// An operand as it is stored.
struct BlasMatrix {
  char* data;
  cudaDataType type;
  Index rows;
  Index columns;
  Index leading;

  Index element_bytes() const { return type == CUDA_R_32F ? 4 : 2; }
  Index bytes() const { return rows * columns == 0 ? 0 : ((columns - 1) * leading + rows) * element_bytes(); }
  char* at(Index row, Index column) const { return data + (column * leading + row) * element_bytes(); }
  bool is_valid() const { return rows >= 0 && columns >= 0 && leading >= std::max<Index>(rows, 1); }
  bool is_aligned(Index unit) const { return reinterpret_cast<std::uintptr_t>(data) % unit == 0; }

  float get(Index row, Index column) const {
    if (type == CUDA_R_32F) return *reinterpret_cast<float*>(at(row, column));
    return std::bit_cast<float>(std::uint32_t{*reinterpret_cast<std::uint16_t*>(at(row, column))} << 16);
  }

  void set(Index row, Index column, float value) const {
    if (type == CUDA_R_32F) {
      *reinterpret_cast<float*>(at(row, column)) = value;
      return;
    }
    const auto rounded = static_cast<float>(reference::rounded_to(DType::bf16, value));
    *reinterpret_cast<std::uint16_t*>(at(row, column)) = std::bit_cast<std::uint32_t>(rounded) >> 16;
  }

  // Row-major and packed.
  std::vector<float> values(bool transposed) const {
    std::vector<float> packed(rows * columns);
    for (Index column = 0; column < columns; ++column) {
      for (Index row = 0; row < rows; ++row) {
        packed[transposed ? column * rows + row : row * columns + column] = get(row, column);
      }
    }
    return packed;
  }
};

// The operand for which op(operand) is [rows, columns].
BlasMatrix blas_matrix(const void* data, cudaDataType type, cublasOperation_t op, int rows, int columns, int leading) {
  if (op == CUBLAS_OP_T) std::swap(rows, columns);
  return {static_cast<char*>(const_cast<void*>(data)), type, rows, columns, leading};
}

struct Gemm {
  cublasOperation_t op_a;
  cublasOperation_t op_b;
  float alpha;
  float beta;
  BlasMatrix a;
  BlasMatrix b;
  BlasMatrix c;

  Index depth() const { return op_a == CUBLAS_OP_N ? a.columns : a.rows; }
  bool is_valid() const { return a.is_valid() && b.is_valid() && c.is_valid(); }

  void run() const {
    const std::vector<float> rows = a.values(op_a == CUBLAS_OP_T);
    const std::vector<float> columns = b.values(op_b == CUBLAS_OP_N);
    const Index k = depth();
    for (Index j = 0; j < c.columns; ++j) {
      for (Index i = 0; i < c.rows; ++i) {
        const float product =
            alpha * std::inner_product(rows.data() + i * k, rows.data() + (i + 1) * k, columns.data() + j * k, 0.0F);
        c.set(i, j, beta == 0 ? product : product + beta * c.get(i, j));
      }
    }
  }
};

// Nothing reads the workspace, and each of its pages would slow down every change of the device memory's protection.
void discard_pages(void* first, size_t bytes) {
  const auto page = static_cast<size_t>(sysconf(_SC_PAGESIZE));
  if (std::align(page, page, first, bytes) != nullptr) madvise(first, bytes / page * page, MADV_DONTNEED);
}

// What cuBLAS allows, but what would cost us exact or repeatable sums.
void begin_product(const cublasContext& handle, cudaDataType result) {
  expect(handle.has_workspace, "without a workspace of its own, set after its stream, cuBLAS's results may not repeat");
  expect(result == CUDA_R_32F || handle.math == CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION,
         "cuBLAS may add up the parts of this product in bf16");
  ++counts().library_calls;
}

// The host may have queued the release of a block by now, so the sanitizer is asked whether it is alive.
void expect_fit_for_group(const Gemm& gemm) {
  const Index depth_bytes = gemm.depth() * gemm.a.element_bytes();
  Index unit = gemm.a.element_bytes();
  for (const Index wider : {4, 16}) unit = gemm.a.type == CUDA_R_16BF && depth_bytes % wider == 0 ? wider : unit;
  for (const BlasMatrix& matrix : {gemm.a, gemm.b, gemm.c}) {
    if (matrix.bytes() == 0) continue;
    expect(is_device_address(matrix.data) && __asan_region_is_poisoned(matrix.data, matrix.bytes()) == nullptr,
           "a matrix of a grouped product is not within a block of device memory");
    expect(matrix.is_aligned(unit), "a matrix of a grouped product is not aligned to {} bytes", unit);
  }
}

// Results may be blocks of one matrix that lie one after the other; we have no use for any that interleave.
void expect_separate_results(std::vector<Gemm> gemms) {
  std::ranges::sort(gemms, {}, [](const Gemm& gemm) { return gemm.c.data; });
  const char* end = nullptr;
  for (const Gemm& gemm : gemms) {
    if (gemm.c.bytes() == 0) continue;
    expect(end == nullptr || gemm.c.data >= end, "the results of a grouped product overlap");
    end = gemm.c.data + gemm.c.bytes();
  }
}

// The addresses are read when the stream gets here.
void run_group(std::vector<Gemm> gemms, const void* const* a, const void* const* b, void* const* c) {
  for (size_t i = 0; i < gemms.size(); ++i) {
    gemms[i].a.data = static_cast<char*>(const_cast<void*>(a[i]));
    gemms[i].b.data = static_cast<char*>(const_cast<void*>(b[i]));
    gemms[i].c.data = static_cast<char*>(c[i]);
    expect_fit_for_group(gemms[i]);
  }
  expect_separate_results(gemms);
  for (const Gemm& gemm : gemms) gemm.run();
}

}  // namespace
}  // namespace spantrain::emulator

namespace emulator = spantrain::emulator;

const char* cublasGetStatusName(cublasStatus_t status) {
  if (status == CUBLAS_STATUS_NOT_INITIALIZED) return "CUBLAS_STATUS_NOT_INITIALIZED";
  if (status == CUBLAS_STATUS_INVALID_VALUE) return "CUBLAS_STATUS_INVALID_VALUE";
  return status == CUBLAS_STATUS_NOT_SUPPORTED ? "CUBLAS_STATUS_NOT_SUPPORTED" : "CUBLAS_STATUS_SUCCESS";
}

cublasStatus_t cublasCreate(cublasHandle_t* handle) {
  static std::list<cublasContext> handles;
  *handle = &handles.emplace_back();
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
  if (handle == nullptr) return CUBLAS_STATUS_NOT_INITIALIZED;
  handle->stream = stream;
  handle->has_workspace = false;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetWorkspace(cublasHandle_t handle, void* workspace, std::size_t bytes) {
  if (handle == nullptr) return CUBLAS_STATUS_NOT_INITIALIZED;
  if (reinterpret_cast<std::uintptr_t>(workspace) % 256 != 0) return CUBLAS_STATUS_INVALID_VALUE;
  emulator::expect(bytes >= 16384, "with a workspace of less than 16 KiB, cuBLAS may fail");
  emulator::expect_device_memory(workspace, bytes, "cuBLAS's workspace");
  if (handle->stream != nullptr) emulator::enqueue(handle->stream, [=] { emulator::discard_pages(workspace, bytes); });
  handle->has_workspace = true;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetMathMode(cublasHandle_t handle, cublasMath_t mode) {
  if (handle == nullptr) return CUBLAS_STATUS_NOT_INITIALIZED;
  handle->math = mode;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetAtomicsMode(cublasHandle_t handle, cublasAtomicsMode_t /*mode*/) {
  return handle == nullptr ? CUBLAS_STATUS_NOT_INITIALIZED : CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasGemmEx(cublasHandle_t handle, cublasOperation_t op_a, cublasOperation_t op_b, int m, int n, int k,
                            const void* alpha, const void* a, cudaDataType a_type, int lda, const void* b,
                            cudaDataType b_type, int ldb, const void* beta, void* c, cudaDataType c_type, int ldc,
                            cublasComputeType_t /*compute_type*/, cublasGemmAlgo_t /*algorithm*/) {
  if (handle == nullptr) return CUBLAS_STATUS_NOT_INITIALIZED;
  if (alpha == nullptr || beta == nullptr) return CUBLAS_STATUS_INVALID_VALUE;
  const emulator::Gemm gemm{op_a,
                            op_b,
                            *static_cast<const float*>(alpha),
                            *static_cast<const float*>(beta),
                            emulator::blas_matrix(a, a_type, op_a, m, k, lda),
                            emulator::blas_matrix(b, b_type, op_b, k, n, ldb),
                            emulator::blas_matrix(c, c_type, CUBLAS_OP_N, m, n, ldc)};
  if (!gemm.is_valid()) return CUBLAS_STATUS_INVALID_VALUE;
  if (a_type != b_type || (c_type != a_type && c_type != CUDA_R_32F)) return CUBLAS_STATUS_NOT_SUPPORTED;
  for (const emulator::BlasMatrix& matrix : {gemm.a, gemm.b, gemm.c}) {
    if (matrix.bytes() > 0) emulator::expect_device_memory(matrix.data, matrix.bytes(), "a matrix of a product");
    emulator::expect(matrix.is_aligned(matrix.element_bytes()), "a matrix of a product is not aligned to its type");
  }
  emulator::begin_product(*handle, c_type);
  emulator::enqueue(handle->stream, [gemm] { gemm.run(); });
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasGemmGroupedBatchedEx(cublasHandle_t handle, const cublasOperation_t op_a[],
                                          const cublasOperation_t op_b[], const int m[], const int n[], const int k[],
                                          const void* alpha, const void* const a[], cudaDataType a_type,
                                          const int lda[], const void* const b[], cudaDataType b_type, const int ldb[],
                                          const void* beta, void* const c[], cudaDataType c_type, const int ldc[],
                                          int groups, const int group_sizes[], cublasComputeType_t /*compute_type*/) {
  if (handle == nullptr) return CUBLAS_STATUS_NOT_INITIALIZED;
  const void* const on_host[] = {op_a, op_b, m, n, k, alpha, lda, ldb, beta, ldc, group_sizes};
  if (groups < 0 || std::ranges::count(on_host, nullptr) > 0) return CUBLAS_STATUS_INVALID_VALUE;
  std::vector<emulator::Gemm> gemms;
  for (int i = 0; i < groups; ++i) {
    const emulator::Gemm gemm{op_a[i],
                              op_b[i],
                              static_cast<const float*>(alpha)[i],
                              static_cast<const float*>(beta)[i],
                              emulator::blas_matrix(nullptr, a_type, op_a[i], m[i], k[i], lda[i]),
                              emulator::blas_matrix(nullptr, b_type, op_b[i], k[i], n[i], ldb[i]),
                              emulator::blas_matrix(nullptr, c_type, CUBLAS_OP_N, m[i], n[i], ldc[i])};
    if (!gemm.is_valid() || group_sizes[i] < 0) return CUBLAS_STATUS_INVALID_VALUE;
    gemms.insert(gemms.end(), group_sizes[i], gemm);
  }
  if (a_type != b_type || c_type != a_type) return CUBLAS_STATUS_NOT_SUPPORTED;
  for (const void* addresses : std::initializer_list<const void*>{a, b, c}) {
    emulator::expect_device_memory(addresses, gemms.size() * sizeof(void*), "the addresses of a grouped product");
  }
  emulator::begin_product(*handle, c_type);
  emulator::enqueue(handle->stream, [gemms, a, b, c] { emulator::run_group(gemms, a, b, c); });
  return CUBLAS_STATUS_SUCCESS;
}
