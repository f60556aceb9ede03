#include "kernels/bias/bias.h"
#include "kernels/cuda/column_sums.cuh"
#include "kernels/cuda/packs.cuh"

namespace spantrain::kernels::cuda {
namespace {

constexpr Index kBiasBandRows = 32;

__global__ void add_bias_packs(Matrix x, Matrix bias, Matrix y) {
  const PackPlace own = own_pack(y.columns);
  if (own.row >= y.rows) return;
  const PendingPack pending(x, own.row, own.column, own.count);
  const Pack offsets = bias.load(0, own.column, own.count);
  y.store(own.row, own.column, own.count, pending.value() + offsets);
}

// A thread sums a pack of columns over a band of rows, into that band's row of `sums`.
__global__ void sum_bias_bands(Matrix d_y, Matrix sums) {
  const PackPlace own = own_pack(sums.columns);
  if (own.row >= sums.rows) return;
  const Index end = min((own.row + 1) * kBiasBandRows, d_y.rows);
  Pack sum{};
  for (Index row = own.row * kBiasBandRows; row < end; ++row) sum = sum + d_y.load(row, own.column, own.count);
  sums.store(own.row, own.column, own.count, sum);
}

}  // namespace

void bias_forward(View x, View bias, View y) { launch(add_bias_packs, a_thread_a_pack(y.rows, y.columns), x, bias, y); }

void bias_backward(View d_y, View d_bias) {
  const Index bands = ceil_div(d_y.rows, kBiasBandRows);
  const DeviceArray<float> memory(bands * d_y.columns);
  const View sums = memory.view(bands, d_y.columns);
  launch(sum_bias_bands, a_thread_a_pack(bands, d_y.columns), d_y, sums);
  add_column_sums(sums, d_bias);
}

}  // namespace spantrain::kernels::cuda
