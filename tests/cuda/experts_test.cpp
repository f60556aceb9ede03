// What the kernel table cannot see of the experts on a GPU.
#include <doctest/doctest.h>

#include <cmath>

#include "autograd/expert_ops.h"
#include "kernels/linear/linear.h"
#include "tests/cuda/emulator/controls.h"

namespace spantrain::testing {
namespace {

template <class Action>
Index cublas_calls_of(const Action& action) {
  const Index before = emulator::counts().library_calls;
  action();
  return emulator::counts().library_calls - before;
}

TEST_CASE("Nano's experts take one call of cuBLAS at a million tokens, except for the gradients of bf16 weights") {
  constexpr Index kExperts = 128;
  constexpr Index kLoad = (Index{6} << 20) / kExperts;
  const Device gpu = choose_device("cuda");
  // The workspace has to be real memory.
  const Tensor one = Tensor::zeros(1, 1, DType::fp32, gpu);
  kernels::linear_forward(one, one, one.sibling(1, 1));

  const emulator::DryRun dry;
  const auto calls = [&](DType activations, DType type, Index out) {
    const Tensor x(kExperts * kLoad, 2688, activations, gpu);
    const Tensor y(x.rows(), out, type, gpu);
    const Tensor weights(kExperts * out, x.columns(), type, gpu);
    const Tensor gradients(weights.rows(), weights.columns(), DType::fp32, gpu);
    std::vector<kernels::LinearGroup> groups;
    std::vector<kernels::LinearGroup> d_groups;
    for (Index e = 0; e < kExperts; ++e) {
      groups.push_back({{e * kLoad, (e + 1) * kLoad}, weights.slice_rows({e * out, (e + 1) * out})});
      d_groups.push_back({groups.back().rows, gradients.slice_rows({e * out, (e + 1) * out})});
    }
    return std::vector{cublas_calls_of([&] { kernels::grouped_linear_forward(x, groups, y); }),
                       cublas_calls_of([&] { kernels::grouped_linear_backward_input(y, groups, x, true); }),
                       cublas_calls_of([&] { kernels::grouped_linear_backward_weight(y, x, d_groups); })};
  };
  CHECK(calls(DType::fp32, DType::fp32, 1856) == std::vector<Index>{1, 1, 1});
  CHECK(calls(DType::bf16, DType::bf16, 1856) == std::vector<Index>{1, 1, kExperts});
  CHECK(calls(DType::bf16, DType::fp32, 16) == std::vector<Index>{1, 1, 1});  // adapters
}

TEST_CASE("routing hands the host only the loads, and a NaN among a token's logits reaches its weights") {
  const Device gpu = choose_device("cuda");
  const Tensor logits(2, 4, DType::fp32, gpu);
  logits.upload(std::vector<float>{3, 2, NAN, -9, 3, 2, 1, -9});
  for (const Index groups : {1, 2}) {
    Tape tape(false);
    const Index before = emulator::counts().bytes_to_host;
    const ops::ExpertRouting routing =
        ops::route_to_experts(tape, {logits, nullptr}, Tensor::zeros(1, 4, DType::fp32, gpu), 1, {.groups = groups});
    CHECK(emulator::counts().bytes_to_host - before == 4 * size_of(DType::int64));
    CHECK(routing.loads == std::vector<Index>{1, 0, 1, 0});
    const std::vector<float> weights = routing.weights.value.download();
    CHECK(std::isnan(weights[0]));
    CHECK(weights[1] == 1);
  }
}

}  // namespace
}  // namespace spantrain::testing
