// Rotary position embedding, in the layout of transformers' rotate_half: of a head's first n elements, i and i + n/2
// rotate together by the angle position * frequency[i]. The head's other elements pass unchanged.
//
//   x, y [R, H D];  positions [R, 1] or [R, H], int64, from 0 to 2^30 - 1;  table [kRotaryTableRows, n], fp32
#pragma once

#include <span>
#include <vector>

#include "kernels/dispatch.h"

namespace spantrain::kernels {

// An angle taken in fp32 is off by hundredths of a radian at position 1M, and a table of every position would be as
// large as a layer's keys. So a position is written as three digits in base 1024. The table has the cosines and sines
// of each digit's angles, taken in double precision, and the kernels compose the three rotations.
constexpr int kRotaryDigits = 3;
constexpr int kRotaryDigitBits = 10;
constexpr Index kRotaryBase = Index{1} << kRotaryDigitBits;
constexpr Index kRotaryTableRows = kRotaryDigits * kRotaryBase;

constexpr Index rotary_table_row(Index position, int digit) {
  return digit * kRotaryBase + ((position >> (digit * kRotaryDigitBits)) & (kRotaryBase - 1));
}

// The table's elements for n/2 frequencies: each row has n/2 cosines, then n/2 sines. The rotated elements are also
// scaled by `factor`.
std::vector<float> rotary_table(std::span<const double> frequencies, double factor);

struct Rotation {
  View table;
  View positions;
  Index head_dim;
};

// y may be x.
void rotary_forward(View x, const Rotation& rotation, View y);

// Writes d_x, which may be d_y.
void rotary_backward(View d_y, const Rotation& rotation, View d_x);

SPANTRAIN_ON_EACH_DEVICE(rotary_forward)
SPANTRAIN_ON_EACH_DEVICE(rotary_backward)

}  // namespace spantrain::kernels
