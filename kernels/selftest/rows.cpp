// Self-test of the kernels that every model uses, except matrix products.
#include "kernels/adamw/adamw.h"
#include "kernels/cross_entropy/cross_entropy.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/embedding/embedding.h"
#include "kernels/rms_norm/rms_norm.h"
#include "kernels/selftest/comparison.h"
#include "kernels/squared_relu/squared_relu.h"
#include "kernels/total/total.h"

namespace spantrain::selftest {
namespace {

constexpr double kExact = 0;

void compare_elementwise(Comparison& on, const Operand& x) {
  const Operand other = on.draw_like(x);
  Operand y = blank_like(x);
  Operand wide = on.draw(x.rows, x.columns);
  SPANTRAIN_COMPARE(on, clear, on.output(y, kExact));
  SPANTRAIN_COMPARE(on, copy, on.input(wide), on.output(y, kExact));
  SPANTRAIN_COMPARE(on, copy, on.input(x), on.output(wide, kExact));
  SPANTRAIN_COMPARE(on, add, on.input(x), on.input(other), on.output(y));
  SPANTRAIN_COMPARE(on, scale, on.input(x), -0.3F, on.output(y));
  SPANTRAIN_COMPARE(on, squared_relu_forward, on.input(x), on.output(y));
  SPANTRAIN_COMPARE(on, squared_relu_backward, on.input(x), on.input(other), on.output(y));
}

void compare_embedding(Comparison& on, const Operand& d_out) {
  constexpr Index kTokens = 23;  // few, so that ids repeat
  const Operand table = on.draw(kTokens, d_out.columns, on.precision());
  const Operand ids = on.draw_indices(d_out.rows, 1, kTokens);
  Operand out = blank_like(d_out);
  SPANTRAIN_COMPARE(on, embedding_forward, on.input(table), on.input(ids), on.output(out, kExact));
  for (Operand d_table : {on.draw(kTokens, d_out.columns), on.draw_like(table)}) {
    SPANTRAIN_COMPARE(on, embedding_backward, on.input(ids), on.input(d_out), on.updated(d_table));
  }
}

void compare_rms_norm(Comparison& on, const Operand& x) {
  const Operand weight = on.draw(1, x.columns);
  const Operand d_y = on.draw_like(x);
  Operand y = blank_like(x);
  Operand d_x = blank_like(x);
  Operand d_weight = on.draw_like(weight);
  SPANTRAIN_COMPARE(on, rms_norm_forward, on.input(x), on.input(weight), kNormEpsilon, on.output(y));
  for (const bool accumulate : {false, true}) {
    SPANTRAIN_COMPARE(on, rms_norm_backward, on.input(x), on.input(weight), kNormEpsilon, on.input(d_y),
                      on.updated(d_x), accumulate, on.updated(d_weight));
  }
}

void compare_cross_entropy(Comparison& on, Index vocabulary) {
  constexpr Index kRows = 5;
  Operand logits = on.draw(kRows, vocabulary, DType::fp32, 8);
  const Operand targets = on.draw_indices(kRows, 1, vocabulary);
  logits.values[targets.indices[0]] = 9;  // one row is predicted rightly
  Operand scores = blank(kRows, 2);
  SPANTRAIN_COMPARE(on, cross_entropy, on.updated(logits), on.input(targets), 0.5F, on.output(scores));
}

void compare_optimizer(Comparison& on, Index size) {
  constexpr kernels::AdamWStep kStep{
      .lr = 0.5, .beta1 = 0.8, .beta2 = 0.9, .eps = 0.01, .weight_decay = 0.1, .gradient_scale = 0.7, .step = 3};
  Operand weights = on.draw(1, size);
  Operand gradients = on.draw(1, size);
  Operand first = on.draw(1, size);
  Operand second = on.draw(1, size, DType::fp32, 0.4, 0.5);
  Operand rounded = on.precision() == DType::bf16 ? blank(1, size, DType::bf16) : Operand();
  Operand squares = on.draw(1, 1);
  Operand parts = blank(1, kernels::kTotalParts);
  SPANTRAIN_COMPARE(on, total, on.input(second), on.output(parts));
  SPANTRAIN_COMPARE(on, add_sum_of_squares, on.input(gradients), on.updated(squares));
  const auto tensors = [&] {
    return std::vector<kernels::AdamWTensors>{
        {kStep, on.updated(weights), on.updated(gradients), on.updated(first), on.updated(second), on.output(rounded)}};
  };
  SPANTRAIN_COMPARE(on, adamw_update, tensors());
}

}  // namespace

void compare_row_kernels(Comparison& on, const Sizes& sizes) {
  const Operand x = on.draw(kSampleRows, sizes.hidden, on.precision());
  compare_elementwise(on, x);
  compare_embedding(on, x);
  compare_rms_norm(on, x);
  compare_cross_entropy(on, cut_short(sizes.vocabulary, Index{1} << 17));
  compare_optimizer(on, x.rows * x.columns);
}

}  // namespace spantrain::selftest
