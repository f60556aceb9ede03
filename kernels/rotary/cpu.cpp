#include "kernels/rotary/rotary.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/rotary/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

// (a, b) turns by the angle of that cosine and sine.
HWY_INLINE void turn(Floats& a, Floats& b, Floats cosine, Floats sine) {
  const Floats first = hn::NegMulAdd(b, sine, a * cosine);
  b = hn::MulAdd(a, sine, b * cosine);
  a = first;
}

// The `width` elements from `from` on are heads that stand at one position. `direction` is 1, or -1 to turn back.
template <class T>
HWY_INLINE void rotate_heads(const T* from, Index width, Index head_dim, Rows<const float> table, Index pairs,
                             Index position, float direction, T* to) {
  for_each_vector(pairs, [&](Index i, auto lanes) HWY_ATTR {
    const float* lowest = table[rotary_table_row(position, 0)] + i;
    Floats cosine = lanes.load(lowest);
    Floats sine = lanes.load(lowest + pairs);
    for (int digit = 1; digit < kRotaryDigits; ++digit) {
      const float* higher = table[rotary_table_row(position, digit)] + i;
      turn(cosine, sine, lanes.load(higher), lanes.load(higher + pairs));
    }
    sine = sine * splat(direction);
    for (Index at = i; at < width; at += head_dim) {
      Floats a = load_floats(lanes, from + at);
      Floats b = load_floats(lanes, from + at + pairs);
      turn(a, b, cosine, sine);
      store_floats(lanes, a, to + at);
      store_floats(lanes, b, to + at + pairs);
    }
  });
  if (from == to) return;
  for (Index head = 0; head < width; head += head_dim)
    std::copy(from + head + 2 * pairs, from + head + head_dim, to + head + 2 * pairs);
}

void rotate_rows(View x, const Rotation& rotation, float direction, View y) {
  const auto table = rotation.table.as<float>();
  const auto positions = rotation.positions.as<Index>();
  const Index width = x.columns / rotation.positions.columns;
  with_rows(x, [&](auto in) HWY_ATTR {
    const auto out = rows_like(in, y);
    parallel_rows(x.rows, x.columns, [&](Index row) HWY_ATTR {
      for (Index part = 0; part < rotation.positions.columns; ++part) {
        rotate_heads(in[row] + part * width, width, rotation.head_dim, table, rotation.table.columns / 2,
                     positions[row][part], direction, out[row] + part * width);
      }
    });
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(rotate_rows);

void rotary_forward(View x, const Rotation& rotation, View y) {
  SPANTRAIN_VECTORISED(x.device, rotate_rows, x, rotation, 1.0F, y);
}

void rotary_backward(View d_y, const Rotation& rotation, View d_x) {
  SPANTRAIN_VECTORISED(d_y.device, rotate_rows, d_y, rotation, -1.0F, d_x);
}

}  // namespace spantrain::kernels::cpu
#endif
