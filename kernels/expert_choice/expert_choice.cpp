#include "kernels/expert_choice/expert_choice.h"

namespace spantrain::kernels {

void expert_choice_forward(View logits, View bias, const ExpertChoice& choice, View experts, View weights) {
  ensure(choice.groups > 0 && logits.columns % choice.groups == 0 && choice.top_groups <= choice.groups &&
             experts.columns <= logits.columns / choice.groups * choice.top_groups,
         "expert_choice: {} of {} experts, in {} of {} groups", experts.columns, logits.columns, choice.top_groups,
         choice.groups);
  if (!choice.softmax) expect_shape(bias, 1, logits.columns, "expert_choice: bias");
  for (const View& view : {experts, weights}) expect_shape(view, logits.rows, experts.columns, "expert_choice");
  SPANTRAIN_DISPATCH(logits.device, expert_choice_forward, logits, bias, choice, experts, weights);
}

void expert_choice_backward(View logits, View experts, const ExpertChoice& choice, View d_weights, View d_logits) {
  for (const View& view : {experts, d_weights}) expect_shape(view, logits.rows, experts.columns, "expert_choice");
  expect_shape(d_logits, logits.rows, logits.columns, "expert_choice: d_logits");
  SPANTRAIN_DISPATCH(logits.device, expert_choice_backward, logits, experts, choice, d_weights, d_logits);
}

void expert_balance_loss(View logits, Index top_k, std::span<const Index> starts, float scale, View losses,
                         View d_logits, std::span<const Index> whole_counts) {
  ensure(top_k >= 1 && top_k <= logits.columns && !starts.empty() && starts.back() == logits.rows,
         "expert_balance_loss: {} of {} experts, for {} rows", top_k, logits.columns, logits.rows);
  ensure(whole_counts.empty() || (starts.size() == 2 && std::ssize(whole_counts) == logits.columns),
         "expert_balance_loss: whole counts are one for each expert, for one sequence");
  expect_shape(losses, std::ssize(starts) - 1, 1, "expert_balance_loss: losses");
  expect_shape(d_logits, logits.rows, logits.columns, "expert_balance_loss: d_logits");
  SPANTRAIN_DISPATCH(logits.device, expert_balance_loss, logits, top_k, starts, scale, losses, d_logits, whole_counts);
}

}  // namespace spantrain::kernels
