#include <cmath>

#include "kernels/adamw/adamw.h"
#include "kernels/cuda/packs.cuh"

namespace spantrain::kernels::cuda {
namespace {

constexpr int kSquareThreads = 256;
constexpr Index kMostSquareBlocks = 1024;

// A pack is summed in fp32; the packs' sums are added in fp64.
__global__ void sum_squares(Matrix x, double* of_block) {
  const Index step = Index{gridDim.x} * kSquareThreads * kPack;
  double sum = 0;
  for (Index column = thread_number() * kPack; column < x.columns; column += step) {
    const Pack values = x.load(0, column, x.columns - column);
    sum += add_dot(0, values, values);
  }
  sum = block_sum(sum, shared_memory<WarpTotals<double>>());
  if (thread_in_block() == 0) of_block[block_number()] = sum;
}

__global__ void add_blocks_squares(const double* of_block, Index blocks, float* total) {
  double sum = 0;
  for (Index block = lane(); block < blocks; block += kWarpSize) sum += of_block[block];
  sum = warp_sum(sum);
  if (lane() == 0) *total = static_cast<float>(*total + sum);
}

// Worked out in double precision, and rounded once.
struct AdamWFactors {
  explicit AdamWFactors(const AdamWStep& step)
      : clip(static_cast<float>(step.gradient_scale)),
        beta1(static_cast<float>(step.beta1)),
        beta2(static_cast<float>(step.beta2)),
        rest1(static_cast<float>(1 - step.beta1)),
        rest2(static_cast<float>(1 - step.beta2)),
        keep(static_cast<float>(1 - step.lr * step.weight_decay)),
        rate(static_cast<float>(step.lr / (1 - std::pow(step.beta1, static_cast<double>(step.step))))),
        unbias(static_cast<float>(1 / std::sqrt(1 - std::pow(step.beta2, static_cast<double>(step.step))))),
        eps(static_cast<float>(step.eps)) {}

  float clip, beta1, beta2, rest1, rest2, keep, rate, unbias, eps;
};

__global__ void update_weights(AdamWFactors by, Matrix weights, Matrix gradients, Matrix first_moment,
                               Matrix second_moment, Matrix rounded) {
  const Index column = thread_number() * kPack;
  const Index count = weights.columns - column;
  if (count <= 0) return;
  Pack weight = weights.load(0, column, count);
  Pack mean = first_moment.load(0, column, count);
  Pack square = second_moment.load(0, column, count);
  const Pack gradient = by.clip * gradients.load(0, column, count);
  mean = by.beta1 * mean + by.rest1 * gradient;
  square = by.beta2 * square + by.rest2 * gradient * gradient;
  const Pack direction = pack_of([&](int i) { return mean.at[i] / (sqrtf(square.at[i]) * by.unbias + by.eps); });
  weight = by.keep * weight + -by.rate * direction;
  weights.store(0, column, count, weight);
  first_moment.store(0, column, count, mean);
  second_moment.store(0, column, count, square);
  gradients.store(0, column, count, Pack{});
  if (!rounded.empty()) rounded.store(0, column, count, weight);
}

}  // namespace

void add_sum_of_squares(View x, View total) {
  if (x.empty()) return;
  constexpr Index kLeastOfBlock = Index{4} * kSquareThreads * kPack;
  const DeviceArray<double> of_block(std::min(ceil_div(x.size(), kLeastOfBlock), kMostSquareBlocks));
  launch(sum_squares, blocks_sharing<WarpTotals<double>>(of_block.size(), kSquareThreads), as_one_row(x),
         of_block.data());
  launch(add_blocks_squares, Grid{1, kWarpSize}, of_block.data(), of_block.size(), total.as<float>().data);
}

void adamw_update(std::span<const AdamWTensors> parameters) {
  for (const AdamWTensors& of : parameters) {
    launch(update_weights, a_thread_a_pack(1, of.weights.size()), AdamWFactors(of.step), of.weights, of.gradients,
           of.first_moment, of.second_moment, as_one_row(of.rounded));
  }
}

}  // namespace spantrain::kernels::cuda
