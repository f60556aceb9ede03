// A thread takes a pack of a head's pairs, or a pack of the elements that are not rotated.
#include "kernels/cuda/packs.cuh"
#include "kernels/rotary/rotary.h"

namespace spantrain::kernels::cuda {
namespace {

struct RotaryTask {
  Matrix table;
  Rows<const Index> positions;
  bool position_for_each_head;
  Index heads;
  Index head_dim;
  float direction;  // 1, or -1 to turn back

  constexpr Index pairs() const { return table.columns / 2; }
  constexpr Index turning_packs() const { return ceil_div(pairs(), kPack); }
  constexpr Index packs_of_head() const { return turning_packs() + ceil_div(head_dim - table.columns, kPack); }
};

// (a, b) turns by the angle of that cosine and sine.
__device__ __forceinline__ void turn_packs(Pack& a, Pack& b, const Pack& cosine, const Pack& sine) {
  const Pack first = pack_of([&](int i) { return a.at[i] * cosine.at[i] - b.at[i] * sine.at[i]; });
  b = a * sine + b * cosine;
  a = first;
}

__global__ void rotate_packs(RotaryTask task, Matrix x, Matrix y) {
  const Index pack = thread_number() % task.packs_of_head();
  const Index head = thread_number() / task.packs_of_head() % task.heads;
  const Index row = thread_number() / task.packs_of_head() / task.heads;
  if (row >= x.rows) return;
  const Index pairs = task.pairs();
  if (pack >= task.turning_packs()) {
    const Index within = 2 * pairs + (pack - task.turning_packs()) * kPack;
    const Index column = head * task.head_dim + within;
    return y.store(row, column, task.head_dim - within, x.load(row, column, task.head_dim - within));
  }

  const Index pair = pack * kPack;
  const Index count = pairs - pair;
  const Index position = task.positions[row][task.position_for_each_head ? head : 0];
  Pack cosine = task.table.load(rotary_table_row(position, 0), pair, count);
  Pack sine = task.table.load(rotary_table_row(position, 0), pairs + pair, count);
#pragma unroll
  for (int digit = 1; digit < kRotaryDigits; ++digit) {
    const Index higher = rotary_table_row(position, digit);
    turn_packs(cosine, sine, task.table.load(higher, pair, count), task.table.load(higher, pairs + pair, count));
  }
  const Index column = head * task.head_dim + pair;
  Pack a = x.load(row, column, count);
  Pack b = x.load(row, column + pairs, count);
  turn_packs(a, b, cosine, task.direction * sine);
  y.store(row, column, count, a);
  y.store(row, column + pairs, count, b);
}

void launch_rotation(const View& x, const Rotation& rotation, float direction, const View& y) {
  const RotaryTask task{rotation.table,
                        rotation.positions.as<Index>(),
                        rotation.positions.columns > 1,
                        x.columns / rotation.head_dim,
                        rotation.head_dim,
                        direction};
  launch(rotate_packs, a_thread_each(x.rows * task.heads * task.packs_of_head()), task, x, y);
}

}  // namespace

void rotary_forward(View x, const Rotation& rotation, View y) { launch_rotation(x, rotation, 1, y); }

void rotary_backward(View d_y, const Rotation& rotation, View d_x) { launch_rotation(d_y, rotation, -1, d_x); }

}  // namespace spantrain::kernels::cuda
