// The emulator catches faults that are planted here, and passes the same code without them.
#include <cublas_v2.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <functional>
#include <string>

#include "kernels/cuda/ptx.cuh"
#include "tests/cuda/emulator/test_rig.h"

namespace spantrain::testing {
namespace {

namespace ptx = kernels::cuda::ptx;

// Runs `program` and its queued work in a child process. Returns what that wrote as it died, or "survived".
std::string last_words(const std::function<void()>& program) {
  cudaStreamSynchronize(test_stream());
  int ends[2];
  REQUIRE(pipe(ends) == 0);
  std::fflush(nullptr);
  const pid_t child = fork();
  REQUIRE(child >= 0);
  if (child == 0) {
    dup2(ends[1], STDERR_FILENO);
    for (const int signal : {SIGABRT, SIGSEGV}) std::signal(signal, SIG_DFL);  // or doctest would report them
    program();
    cudaStreamSynchronize(test_stream());
    _exit(0);
  }
  close(ends[1]);
  std::string words;
  char buffer[4096];
  for (ssize_t count = 0; (count = read(ends[0], buffer, sizeof(buffer))) > 0;) words.append(buffer, count);
  close(ends[0]);
  int status = 0;
  REQUIRE(waitpid(child, &status, 0) == child);
  return status == 0 ? "survived" : words;
}

// `program` takes whether to have the fault.
void check_caught(const char* message, const std::function<void(bool)>& program) {
  CHECK(last_words([&] { program(false); }) == "survived");
  const std::string words = last_words([&] { program(true); });
  CHECK_MESSAGE(words.find(message) != std::string::npos, words);
}

template <class Body>
void check_kernel_caught(const char* message, const Shape& shape, const Body& body) {
  check_caught(message, [&](bool faulty) { of_each_thread(shape, [=] { return body(faulty); }); });
}

bool has_nan(const std::vector<float>& values) {
  return std::any_of(values.begin(), values.end(), [](float value) { return std::isnan(value); });
}

TEST_CASE("a missing barrier gives wrong results in every order") {
  const auto swap_with = [](unsigned flipped, bool wait) {
    return of_each_thread({.threads = 64, .shared_bytes = 256}, [=] {
      shared_array<float>()[threadIdx.x] = 1;
      if (wait) flipped < 32 ? __syncwarp() : __syncthreads();
      return shared_array<float>()[threadIdx.x ^ flipped];
    });
  };
  for (int seed = 0; seed < 8; ++seed) {
    emulator::set_seed(seed);
    for (const unsigned flipped : {1, 32}) {
      CHECK(swap_with(flipped, true) == std::vector<float>(64, 1));
      CHECK(has_nan(swap_with(flipped, false)));
    }
  }
}

TEST_CASE("a missing barrier before shared memory is written again shows in some order") {
  const auto orders_gone_wrong = [](bool wait) {
    int wrong = 0;
    for (int seed = 0; seed < 8; ++seed) {
      emulator::set_seed(seed);
      wrong += std::vector<int>(64, 1) != of_each_thread({.threads = 64, .shared_bytes = 4}, [=] {
                 if (threadIdx.x == 0) *shared_array<int>() = 1;
                 __syncthreads();
                 const int seen = *shared_array<int>();
                 wait ? __syncthreads() : __syncwarp();
                 if (threadIdx.x == 0) *shared_array<int>() = 2;
                 return seen;
               });
    }
    return wrong;
  };
  CHECK(orders_gone_wrong(true) == 0);
  CHECK(orders_gone_wrong(false) > 0);
}

TEST_CASE("a divergent barrier or collective is a fault") {
  for (const unsigned leaving : {1, 32}) {
    check_kernel_caught("divergence", {.threads = 64}, [=](bool faulty) {
      if (!faulty || threadIdx.x >= leaving) __syncthreads();
      return 0;
    });
  }
  check_kernel_caught("divergence", {.threads = 64}, [](bool faulty) {
    if (faulty && threadIdx.x < 32) __syncthreads();
    if (!faulty || threadIdx.x >= 32) __syncthreads();
    return 0;
  });
  check_kernel_caught("divergence", {},
                      [](bool faulty) { return faulty && threadIdx.x == 5 ? 0 : __shfl_sync(~0U, 1, 0); });
  check_kernel_caught("whole warp", {}, [](bool faulty) { return __shfl_sync(faulty ? 0xffff : ~0U, 1, 0); });
  check_caught("16 lanes", [](bool faulty) { queue_kernel({.threads = faulty ? 48U : 64U}, [] { __syncwarp(); }); });
}

TEST_CASE("unwritten shared and device memory reads as NaN") {
  // What one block has written is gone when the next begins.
  const std::vector<float> seen = of_each_thread({.blocks = 4, .threads = 1, .shared_bytes = 4}, [] {
    if (blockIdx.x % 2 == 0) *shared_array<float>() = 1;
    return *shared_array<float>();
  });
  for (size_t block = 0; block < seen.size(); ++block) CHECK(std::isnan(seen[block]) == (block % 2 == 1));
  for (const std::uint16_t bf16 : downloaded(on_device<std::uint16_t>(7), 7)) {
    CHECK(std::isnan(__uint_as_float(unsigned{bf16} << 16)));
  }
}

TEST_CASE("an overrun is a fault") {
  char* bytes = on_device<char>(31);
  const char* outside = "an access outside its memory";
  check_kernel_caught(outside, {}, [=](bool faulty) { return bytes[faulty ? 31 : 30]; });
  check_kernel_caught(outside, {}, [=](bool faulty) { return bytes[faulty ? -1 : 0] = 0; });
  check_kernel_caught("far outside", {}, [=](bool faulty) { return bytes[faulty ? 1 << 30 : 0]; });
  check_kernel_caught(outside, {.shared_bytes = 20}, [](bool faulty) { return shared_array<int>()[faulty ? 5 : 4]; });
  check_kernel_caught("out of bounds", {.shared_bytes = 32}, [](bool faulty) {
    struct TwoTiles {
      int first[4];
      int second[4];
    };
    return shared_array<TwoTiles>()->first[faulty ? 4 : 3];
  });
  check_caught("not within a block", [=](bool faulty) { cudaMemsetAsync(bytes, 0, faulty ? 32 : 31, test_stream()); });
}

TEST_CASE("a use after a free is a fault, in the order of the stream") {
  float* value = on_device<float>(1);
  check_caught("an access outside its memory", [=](bool faulty) {
    if (faulty) cudaFreeAsync(value, test_stream());
    queue_kernel({}, [=] { *value = 1; });
    if (!faulty) cudaFreeAsync(value, test_stream());
  });
}

TEST_CASE("a misaligned vector access is a fault") {
  float* values = on_device<float>(16);
  check_kernel_caught("misaligned", {},
                      [=](bool faulty) { return *reinterpret_cast<float4*>(values + (faulty ? 2 : 4)); });
  check_kernel_caught("misaligned", {.shared_bytes = 16}, [](bool faulty) {
    *reinterpret_cast<uint2*>(shared_array<int>() + (faulty ? 1 : 2)) = make_uint2(1, 2);
    return 0;
  });
}

TEST_CASE("the addresses of ldmatrix and cp.async are checked") {
  char* global = on_device<char>(40);
  const auto load = [](const char* row) {
    std::uint32_t pairs[4];
    ptx::load_matrices(pairs, row);
    return pairs[0];
  };
  const auto copy = [](char* to, const char* from) {
    ptx::copy_async(to, from, true);
    ptx::wait_for_copies();
    return 0;
  };
  const Shape shape{.shared_bytes = 40};
  check_kernel_caught("misaligned", shape, [=](bool faulty) { return load(shared_array<char>() + (faulty ? 8 : 16)); });
  check_kernel_caught("shared memory", shape,
                      [=](bool faulty) { return load(faulty ? global : shared_array<char>()); });
  check_kernel_caught("shared memory", shape,
                      [=](bool faulty) { return copy(shared_array<char>() + (faulty ? 32 : 16), global); });
  check_kernel_caught("misaligned", shape,
                      [=](bool faulty) { return copy(shared_array<char>(), global + (faulty ? 8 : 16)); });
  check_kernel_caught("device memory", shape,
                      [=](bool faulty) { return copy(shared_array<char>(), global + (faulty ? 32 : 16)); });
}

TEST_CASE("an asynchronous copy lands only when its thread waits") {
  const float* global = uploaded<float>({1, 2, 3, 4});
  const auto last_of_copy = [=](bool wanted, bool wait) {
    return of_each_thread({.threads = 1, .shared_bytes = 16}, [=] {
      shared_array<float>()[3] = 9;
      ptx::copy_async(shared_array<float>(), global, wanted);
      if (wait) ptx::wait_for_copies();
      __syncthreads();
      const float seen = shared_array<float>()[3];
      ptx::wait_for_copies();
      return seen;
    })[0];
  };
  CHECK(last_of_copy(true, true) == 4);
  CHECK(last_of_copy(false, true) == 0);
  CHECK(std::isnan(last_of_copy(true, false)));
  check_kernel_caught("without waiting", {.shared_bytes = 16}, [=](bool faulty) {
    ptx::copy_async(shared_array<float>(), global, true);
    if (!faulty) ptx::wait_for_copies();
    return 0;
  });
}

TEST_CASE("host and device keep to their own memory") {
  float* device = uploaded<float>({1});
  std::vector<float> host(1);
  check_caught("host code touched device memory", [](bool faulty) {
    const float* value = uploaded<float>({1});
    const float copy = downloaded(value, 1)[0];
    pinned<float>(1)[0] = faulty ? *value : copy;
  });
  check_caught("an address in host memory",
               [&](bool faulty) { queue_kernel({}, [to = faulty ? host.data() : device] { *to = 2; }); });
  check_caught("not pinned", [&](bool faulty) {
    cudaMemcpyAsync(device, faulty ? host.data() : pinned<float>(1), 4, cudaMemcpyHostToDevice, test_stream());
  });
}

TEST_CASE("a bad leading dimension is refused") {
  cublasHandle_t handle = nullptr;
  const float* a = uploaded<float>({1, 2, 3, 4, 5, 6});
  const float* b = uploaded<float>({1, 10, 100});
  float* c = on_device<float>(2);
  constexpr size_t kWorkspace = 16 << 10;
  REQUIRE(cublasCreate(&handle) == CUBLAS_STATUS_SUCCESS);
  REQUIRE(cublasSetStream(handle, test_stream()) == CUBLAS_STATUS_SUCCESS);
  REQUIRE(cublasSetWorkspace(handle, on_device<char>(kWorkspace), kWorkspace) == CUBLAS_STATUS_SUCCESS);
  const auto multiply = [&](int lda, int ldb, int ldc) {
    const float one = 1;
    const float zero = 0;
    return cublasGemmEx(handle, CUBLAS_OP_N, CUBLAS_OP_N, 2, 1, 3, &one, a, CUDA_R_32F, lda, b, CUDA_R_32F, ldb, &zero,
                        c, CUDA_R_32F, ldc, CUBLAS_COMPUTE_32F, CUBLAS_GEMM_DEFAULT);
  };
  CHECK(multiply(1, 3, 2) == CUBLAS_STATUS_INVALID_VALUE);
  CHECK(multiply(2, 2, 2) == CUBLAS_STATUS_INVALID_VALUE);
  CHECK(multiply(2, 3, 1) == CUBLAS_STATUS_INVALID_VALUE);
  check_caught("not within a block", [&](bool faulty) { multiply(faulty ? 3 : 2, 3, 2); });
  CHECK(multiply(2, 3, 2) == CUBLAS_STATUS_SUCCESS);
  CHECK(downloaded(c, 2) == std::vector<float>{531, 642});
}

TEST_CASE("a launch over the limits is refused") {
  const emulator::DryRun dry;
  auto idle = [] {};
  CHECK(queue_kernel({.blocks = 0x7fffffff, .threads = 1024, .shared_bytes = 48 << 10}, idle) == cudaSuccess);
  CHECK(queue_kernel({.blocks = 0x80000000}, idle) == cudaErrorInvalidConfiguration);
  CHECK(queue_kernel({.blocks = 0}, idle) == cudaErrorInvalidConfiguration);
  CHECK(queue_kernel({.threads = 1025}, idle) == cudaErrorInvalidConfiguration);
  CHECK(queue_kernel({.shared_bytes = (48 << 10) + 1}, idle) == cudaErrorInvalidValue);

  const auto* kernel = reinterpret_cast<const void*>(run_body<decltype(idle)>);
  CHECK(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, (99 << 10) + 1) != cudaSuccess);
  CHECK(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, 99 << 10) == cudaSuccess);
  CHECK(queue_kernel({.shared_bytes = 99 << 10}, idle) == cudaSuccess);
  CHECK(queue_kernel({.shared_bytes = (99 << 10) + 1}, idle) == cudaErrorInvalidValue);

  CHECK(queue_kernel({}, [bytes = std::array<char, 4096>{}] { return bytes[0]; }) == cudaSuccess);
  CHECK(queue_kernel({}, [bytes = std::array<char, 4097>{}] { return bytes[0]; }) == cudaErrorInvalidValue);
}

}  // namespace
}  // namespace spantrain::testing
