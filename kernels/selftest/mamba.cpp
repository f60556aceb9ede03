// Self-test of a Mamba layer's kernels: on a batch of sequences, and on one that goes on from a state.
#include <algorithm>
#include <array>

#include "kernels/advance_state/advance_state.h"
#include "kernels/causal_conv/causal_conv.h"
#include "kernels/gated_norm/gated_norm.h"
#include "kernels/selftest/comparison.h"
#include "kernels/ssd_scan/ssd_scan.h"

namespace spantrain::selftest {
namespace {

constexpr std::array<Index, 4> kSequenceStarts{0, 1, 8, kSampleRows};
constexpr std::array<Index, 2> kContinuedRows{1, 70};  // a token, and a piece of a prompt

void compare_convolution(Comparison& on, Index channels, Index taps) {
  const Operand weight = on.draw(channels, taps);
  const Operand bias = on.draw(1, channels);
  const auto inputs = [&](const Operand& x, std::span<const Index> starts) {
    return kernels::ConvInputs{on.input(x), on.input(weight), on.input(bias), starts};
  };
  const Operand x = on.draw(kSampleRows, channels, on.precision());
  const Operand d_y = on.draw_like(x);
  Operand y = blank_like(x);
  Operand d_x = blank_like(x);
  Operand d_weight = on.draw_like(weight);
  Operand d_bias = on.draw_like(bias);
  SPANTRAIN_COMPARE(on, causal_conv_forward, inputs(x, kSequenceStarts), {}, on.output(y));
  SPANTRAIN_COMPARE(on, causal_conv_backward, inputs(x, kSequenceStarts), on.input(d_y), on.output(d_x),
                    on.updated(d_weight), on.updated(d_bias));

  Operand history = on.draw(taps - 1, channels);
  for (const Index rows : kContinuedRows) {
    const std::array<Index, 2> starts{0, rows};
    const Operand piece = on.draw(rows, channels, on.precision());
    y = blank_like(piece);
    SPANTRAIN_COMPARE(on, causal_conv_forward, inputs(piece, starts), on.updated(history), on.output(y));
  }
}

void compare_gated_norm(Comparison& on, Index width, Index groups) {
  const Operand x = on.draw(kSampleRows, width, on.precision());
  const Operand z = on.draw(kSampleRows, width, on.precision(), 4);
  const Operand weight = on.draw(1, width);
  const Operand d_y = on.draw_like(x);
  const auto inputs = [&] {
    return kernels::GatedNormInputs{on.input(x), on.input(z), on.input(weight), groups, kNormEpsilon};
  };
  Operand y = blank_like(x);
  Operand d_x = blank_like(x);
  Operand d_z = blank_like(x);
  Operand d_weight = on.draw_like(weight);
  SPANTRAIN_COMPARE(on, gated_norm_forward, inputs(), on.output(y));
  SPANTRAIN_COMPARE(on, gated_norm_backward, inputs(), on.input(d_y), on.output(d_x), on.output(d_z),
                    on.updated(d_weight));
}

// The scan's inputs, or their gradients.
struct ScanValues {
  Operand x, b, c, dt, dt_bias, a_log, d;
};

class ScanComparison {
 public:
  // Steps lie on a grid that misses their limits, where the gradient jumps.
  ScanComparison(Comparison& on, const MambaSizes& sizes, std::span<const Index> starts)
      : on_(on),
        settings_{sizes.groups, 0.01F, 0.3F, starts},
        in_{.x = on.draw(starts.back(), sizes.heads * sizes.head_dim, on.precision()),
            .b = on.draw(starts.back(), sizes.groups * sizes.state_size, on.precision(), 2),
            .c = on.draw(starts.back(), sizes.groups * sizes.state_size, on.precision(), 2),
            .dt = on.draw_eighths(starts.back(), sizes.heads, on.precision(), 2),
            .dt_bias = on.draw_eighths(1, sizes.heads, DType::fp32, 0.5, -3),
            .a_log = on.draw(1, sizes.heads, DType::fp32, 1, -1),
            .d = on.draw(1, sizes.heads, DType::fp32, 0.5, 1)},
        states_(blank(kernels::scan_chunk_count(starts, sizes.state_size), in_.x.columns * sizes.state_size)),
        y_(blank_like(in_.x)) {}

  void forward(Operand& carried) {
    SPANTRAIN_COMPARE(on_, ssd_scan_forward, inputs(), settings_, on_.updated(carried, limit_),
                      on_.output(states_, limit_), on_.output(y_, limit_));
  }

  // Uses the loss |y|^2 / 2. With a random d_y, the terms of a head's parameter gradients would cancel, but their
  // rounding errors would not.
  void backward(Operand& d_carried) {
    ScanValues d{blank_like(in_.x),          blank_like(in_.b),        blank_like(in_.c),   blank_like(in_.dt),
                 on_.draw_like(in_.dt_bias), on_.draw_like(in_.a_log), on_.draw_like(in_.d)};
    SPANTRAIN_COMPARE(
        on_, ssd_scan_backward, inputs(), settings_, on_.input(states_), on_.input(y_), on_.input(blank_like(states_)),
        {on_.output(d.x, limit_), on_.output(d.b, limit_), on_.output(d.c, limit_), on_.output(d.dt, limit_),
         on_.updated(d.dt_bias, limit_), on_.updated(d.a_log, limit_), on_.updated(d.d, limit_)},
        on_.updated(d_carried, limit_));
  }

 private:
  kernels::ScanOperands inputs() const {
    return {on_.input(in_.x),       on_.input(in_.b),     on_.input(in_.c), on_.input(in_.dt),
            on_.input(in_.dt_bias), on_.input(in_.a_log), on_.input(in_.d)};
  }

  Comparison& on_;
  std::optional<double> limit_ = on_.tensor_core_limit();
  kernels::ScanSettings settings_;
  ScanValues in_;
  Operand states_;
  Operand y_;
};

void compare_scan(Comparison& on, const MambaSizes& sizes) {
  ScanComparison batch(on, sizes, kSequenceStarts);
  Operand none;
  batch.forward(none);
  batch.backward(none);

  Operand carried = on.draw(1, sizes.heads * sizes.head_dim * sizes.state_size, DType::fp32, 0.3);
  for (const Index rows : kContinuedRows) {
    const std::array<Index, 2> starts{0, rows};
    ScanComparison continued(on, sizes, starts);
    continued.forward(carried);
    if (rows == 1) continue;
    Operand d_carried = on.draw_like(carried);
    continued.backward(d_carried);
  }

  const Operand decays = on.draw(1, sizes.heads);
  const Operand from_zero = on.draw_like(carried);
  SPANTRAIN_COMPARE(on, advance_state, on.input(decays), on.input(from_zero), on.updated(carried));
}

}  // namespace

void compare_mamba(Comparison& on, const MambaSizes& sizes) {
  const Index inner = sizes.heads * sizes.head_dim;
  compare_convolution(on, inner + 2 * sizes.groups * sizes.state_size, sizes.taps);
  compare_gated_norm(on, inner, sizes.groups);

  MambaSizes few_groups = sizes;
  few_groups.groups = std::min<Index>(sizes.groups, 2);
  few_groups.heads = sizes.heads / sizes.groups * few_groups.groups;
  compare_scan(on, few_groups);
}

}  // namespace spantrain::selftest
