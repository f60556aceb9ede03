// Self-test of the mixture-of-experts kernels, except matrix products.
#include <array>
#include <cmath>

#include "kernels/expert_choice/expert_choice.h"
#include "kernels/expert_mix/expert_mix.h"
#include "kernels/expert_sort/expert_sort.h"
#include "kernels/selftest/comparison.h"

namespace spantrain::selftest {
namespace {

constexpr Index kRoutedTokens = 45;

// Logits with no near tie, which two devices' sigmoids could decide differently: a token's scores plus `bias` are
// evenly spaced, and a share of a step sets the groups' sums apart.
Operand draw_clear_logits(Comparison& on, const Operand& bias, Index groups) {
  const Index experts = bias.columns;
  Operand logits = blank(kRoutedTokens, experts);
  for (Index token = 0; token < kRoutedTokens; ++token) {
    const std::vector<Index> ranks = on.permutation(experts);
    for (Index expert = 0; expert < experts; ++expert) {
      const Index place = 4 * groups * ranks[expert] + expert / (experts / groups);
      const double merit = 0.2 + 0.6 * static_cast<double>(place) / static_cast<double>(4 * groups * experts);
      const double score = merit - bias.values[expert];
      logits.values[token * experts + expert] = static_cast<float>(std::log(score / (1 - score)));
    }
  }
  return logits;
}

void compare_balance_loss(Comparison& on, const ExpertSizes& sizes) {
  constexpr std::array<Index, 3> kStarts{0, 7, kRoutedTokens};
  const Operand logits = draw_clear_logits(on, on.draw(1, sizes.experts, DType::fp32, 0), 1);
  Operand losses = blank(2, 1);
  Operand d_logits = on.draw_like(logits);
  SPANTRAIN_COMPARE(on, expert_balance_loss, on.input(logits), sizes.top_k, kStarts, 64.0F, on.output(losses),
                    on.updated(d_logits));
}

void compare_mix(Comparison& on, const Operand& places, const Operand& weights, Index width) {
  const Operand outputs = on.draw(places.rows * places.columns, width, on.precision());
  const Operand d_out = on.draw(places.rows, width, on.precision());
  const auto inputs = [&] { return kernels::MixInputs{on.input(outputs), on.input(places), on.input(weights)}; };
  Operand out = blank_like(d_out);
  Operand d_outputs = blank_like(outputs);
  Operand d_weights = blank_like(weights);
  SPANTRAIN_COMPARE(on, expert_mix_forward, inputs(), on.output(out));
  SPANTRAIN_COMPARE(on, expert_mix_backward, inputs(), on.input(d_out), on.output(d_outputs), on.output(d_weights));
}

}  // namespace

void compare_experts(Comparison& on, const ExpertSizes& sizes) {
  const Operand bias = on.draw(1, sizes.experts, DType::fp32, 0.1);
  const Operand logits = draw_clear_logits(on, bias, sizes.choice.groups);
  Operand chosen = blank(kRoutedTokens, sizes.top_k, DType::int64);
  Operand weights = blank(kRoutedTokens, sizes.top_k);
  const Operand d_weights = on.draw_like(weights);
  Operand d_logits = blank_like(logits);
  for (const kernels::ExpertChoice& choice : {kernels::ExpertChoice{.softmax = true}, sizes.choice}) {
    SPANTRAIN_COMPARE(on, expert_choice_forward, on.input(logits), on.input(bias), choice, on.output(chosen),
                      on.output(weights));
    SPANTRAIN_COMPARE(on, expert_choice_backward, on.input(logits), on.input(chosen), choice, on.input(d_weights),
                      on.output(d_logits));
  }

  Operand loads = blank(1, sizes.experts, DType::int64);
  Operand tokens = blank(kRoutedTokens * sizes.top_k, 1, DType::int64);
  Operand places = blank_like(chosen);
  SPANTRAIN_COMPARE(on, expert_sort, on.input(chosen), {on.output(loads), on.output(tokens), on.output(places)});
  compare_mix(on, places, weights, sizes.up.in);
  compare_balance_loss(on, sizes);
}

}  // namespace spantrain::selftest
