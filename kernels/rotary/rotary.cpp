#include "kernels/rotary/rotary.h"

#include <cmath>

#include "kernels/profile.h"

namespace spantrain::kernels {
namespace {

void check_rotation(const View& in, const Rotation& rotation, const View& out) {
  const Index rotated = rotation.table.columns;
  ensure(rotated % 2 == 0 && rotated > 0 && rotated <= rotation.head_dim && in.columns % rotation.head_dim == 0,
         "rotary: cannot turn {} elements of each head of {}, in rows of {}", rotated, rotation.head_dim, in.columns);
  expect_shape(rotation.table, kRotaryTableRows, rotated, "rotary: table");
  expect_shape(rotation.positions, in.rows, rotation.positions.columns == 1 ? 1 : in.columns / rotation.head_dim,
               "rotary: positions");
  expect_shape(out, in.rows, in.columns, "rotary: result");
  count_bytes({in, out});
}

}  // namespace

std::vector<float> rotary_table(std::span<const double> frequencies, double factor) {
  const Index pairs = std::ssize(frequencies);
  std::vector<float> table(kRotaryTableRows * 2 * pairs);
  for (Index row = 0; row < kRotaryTableRows; ++row) {
    const Index digit = row / kRotaryBase;
    const auto position = static_cast<double>((row % kRotaryBase) << (digit * kRotaryDigitBits));
    const double length = digit == 0 ? factor : 1;
    for (Index i = 0; i < pairs; ++i) {
      table[2 * row * pairs + i] = static_cast<float>(length * std::cos(position * frequencies[i]));
      table[(2 * row + 1) * pairs + i] = static_cast<float>(length * std::sin(position * frequencies[i]));
    }
  }
  return table;
}

void rotary_forward(View x, const Rotation& rotation, View y) {
  check_rotation(x, rotation, y);
  SPANTRAIN_DISPATCH(x.device, rotary_forward, x, rotation, y);
}

void rotary_backward(View d_y, const Rotation& rotation, View d_x) {
  check_rotation(d_y, rotation, d_x);
  SPANTRAIN_DISPATCH(d_y.device, rotary_backward, d_y, rotation, d_x);
}

}  // namespace spantrain::kernels
