// Self-test of the kernels that the Llama-like families add.
#include <cmath>

#include "kernels/bias/bias.h"
#include "kernels/rotary/rotary.h"
#include "kernels/selftest/comparison.h"
#include "kernels/swiglu/swiglu.h"

namespace spantrain::selftest {

void compare_bias_and_swiglu(Comparison& on, const Operand& x) {
  const Operand other = on.draw_like(x);
  const Operand d_y = on.draw_like(x);
  const Operand bias = on.draw(1, x.columns);
  Operand y = blank_like(x);
  Operand d_other = blank_like(x);
  Operand d_bias = on.draw_like(bias);
  SPANTRAIN_COMPARE(on, bias_forward, on.input(x), on.input(bias), on.output(y));
  SPANTRAIN_COMPARE(on, bias_backward, on.input(d_y), on.updated(d_bias));
  SPANTRAIN_COMPARE(on, swiglu_forward, on.input(x), on.input(other), on.output(y));
  SPANTRAIN_COMPARE(on, swiglu_backward, on.input(x), on.input(other), on.input(d_y), on.output(y), on.output(d_other));
}

// Whole heads at one position a row, and then half of each head at a position of its own.
void compare_rotary(Comparison& on, const AttentionSizes& sizes) {
  constexpr Index kRows = 19;
  const Operand x = on.draw(kRows, sizes.heads * sizes.head_dim, on.precision());
  for (const Index parts : {1, 2}) {
    const Index pairs = sizes.head_dim / 2 / parts;
    if (pairs == 0) return;
    std::vector<double> frequencies;
    for (Index i = 0; i < pairs; ++i) frequencies.push_back(std::pow(0.8, i));
    const Operand table{kernels::kRotaryTableRows, 2 * pairs, DType::fp32, kernels::rotary_table(frequencies, 1.1)};
    const Operand positions = on.draw_indices(kRows, parts == 1 ? 1 : sizes.heads, Index{1} << 22);
    const auto rotation = [&] { return kernels::Rotation{on.input(table), on.input(positions), sizes.head_dim}; };
    Operand y = blank_like(x);
    SPANTRAIN_COMPARE(on, rotary_forward, on.input(x), rotation(), on.output(y));
    SPANTRAIN_COMPARE(on, rotary_backward, on.input(x), rotation(), on.output(y));
  }
}

}  // namespace spantrain::selftest
