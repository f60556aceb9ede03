#include "kernels/cuda/activations.cuh"
#include "kernels/swiglu/swiglu.h"

namespace spantrain::kernels::cuda {
namespace {

__global__ void swiglu_packs(Matrix gate, Matrix up, Matrix y) {
  const PackPlace own = own_pack(y.columns);
  if (own.row >= y.rows) return;
  const PendingPack gates(gate, own.row, own.column, own.count);
  const Pack ups = up.load(own.row, own.column, own.count);
  y.store(own.row, own.column, own.count, silu(gates.value()) * ups);
}

__global__ void swiglu_gradient_packs(Matrix gate, Matrix up, Matrix d_y, Matrix d_gate, Matrix d_up) {
  const PackPlace own = own_pack(gate.columns);
  if (own.row >= gate.rows) return;
  const PendingPack pending_gates(gate, own.row, own.column, own.count);
  const PendingPack ups(up, own.row, own.column, own.count);
  const Pack slopes = d_y.load(own.row, own.column, own.count);
  const Pack gates = pending_gates.value();
  d_gate.store(own.row, own.column, own.count, slopes * ups.value() * silu_slope(gates));
  d_up.store(own.row, own.column, own.count, slopes * silu(gates));
}

}  // namespace

void swiglu_forward(View gate, View up, View y) {
  launch(swiglu_packs, a_thread_a_pack(y.rows, y.columns), gate, up, y);
}

void swiglu_backward(View gate, View up, View d_y, View d_gate, View d_up) {
  launch(swiglu_gradient_packs, a_thread_a_pack(gate.rows, gate.columns), gate, up, d_y, d_gate, d_up);
}

}  // namespace spantrain::kernels::cuda
