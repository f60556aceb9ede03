#include "kernels/cuda/packs.cuh"
#include "kernels/log_space.h"
#include "kernels/merge_attention/merge_attention.h"

namespace spantrain::kernels::cuda {
namespace {

__device__ LogSum joint_sum(float lse, float other_lse) {
  return {2, [=](Index i) { return i == 0 ? lse : other_lse; }};
}

__global__ void merge_outputs(Matrix other_out, Rows<const float> other_lse, Matrix out, Rows<const float> lse) {
  const PackPlace own = own_pack(out.columns);
  if (own.row >= out.rows || *other_lse[own.row] == kLogOfZero) return;
  const LogSum both = joint_sum(*lse[own.row], *other_lse[own.row]);
  out.store(own.row, own.column, own.count,
            both.share(*lse[own.row]) * out.load(own.row, own.column, own.count) +
                both.share(*other_lse[own.row]) * other_out.load(own.row, own.column, own.count));
}

__global__ void merge_log_sums(Rows<const float> other_lse, Rows<float> lse, Index rows) {
  const Index row = thread_number();
  if (row < rows && *other_lse[row] != kLogOfZero) *lse[row] = joint_sum(*lse[row], *other_lse[row]).log();
}

}  // namespace

void merge_attention(View other_out, View other_lse, View out, View lse) {
  launch(merge_outputs, a_thread_a_pack(out.rows, out.columns), other_out, other_lse.as<float>(), out, lse.as<float>());
  launch(merge_log_sums, a_thread_each(lse.rows), other_lse.as<float>(), lse.as<float>(), lse.rows);
}

}  // namespace spantrain::kernels::cuda
