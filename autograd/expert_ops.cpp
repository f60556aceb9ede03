#include "autograd/expert_ops.h"

#include <numeric>

#include "kernels/expert_mix/expert_mix.h"

namespace spantrain::ops {
namespace {

// A rehearsal chooses nothing, so it deals the tokens out evenly.
std::vector<Index> choices_of(const Tensor& experts, Index count) {
  std::vector<Index> choices = experts.download_indices();
  for (Index i = 0; i < std::ssize(choices) && experts.device() == Device::rehearsal; ++i) choices[i] = i % count;
  return choices;
}

}  // namespace

ExpertRouting route_to_experts(Tape& tape, const Variable& logits, const Tensor& bias, Index top_k,
                               const kernels::ExpertChoice& choice) {
  const Index rows = logits.value.rows();
  const Tensor experts(rows, top_k, DType::int64, bias.device());
  ExpertRouting routing;
  routing.weights = tape.output(logits.value.sibling(rows, top_k));
  kernels::expert_choice_forward(logits.value, bias, choice, experts, routing.weights.value);
  tape.record([logits, experts, choice, d_weights = routing.weights.gradient] {
    const Tensor d_logits = logits.gradient->target();
    kernels::expert_choice_backward(logits.value, experts, choice, d_weights->take(), d_logits);
    logits.gradient->commit(d_logits);
  });

  std::vector<Index> places = choices_of(experts, bias.columns());
  routing.loads.resize(bias.columns());
  for (const Index expert : places) ++routing.loads[expert];
  std::vector<Index> next(bias.columns());
  std::exclusive_scan(routing.loads.begin(), routing.loads.end(), next.begin(), Index{0});
  routing.tokens.resize(places.size());
  for (Index i = 0; i < std::ssize(places); ++i) {
    places[i] = next[places[i]]++;
    routing.tokens[places[i]] = i / top_k;
  }
  routing.places = Tensor::of_indices(places, top_k, bias.device());
  return routing;
}

Variable mix_experts(Tape& tape, const Variable& outputs, const ExpertRouting& routing) {
  Variable mixed = tape.output(outputs.value.sibling(routing.places.rows(), outputs.value.columns()));
  kernels::expert_mix_forward({outputs.value, routing.places, routing.weights.value}, mixed.value);
  tape.record([outputs, places = routing.places, weights = routing.weights, d_mixed = mixed.gradient] {
    const Tensor d_outputs = outputs.gradient->target();
    const Tensor d_weights = weights.gradient->target();
    kernels::expert_mix_backward({outputs.value, places, weights.value}, d_mixed->take(), d_outputs, d_weights);
    outputs.gradient->commit(d_outputs);
    weights.gradient->commit(d_weights);
  });
  return mixed;
}

void balance_loss(Tape& tape, const Variable& logits, Index top_k, std::vector<Index> starts, double scale,
                  double& total) {
  tape.record([logits, top_k, starts = std::move(starts), scale, &total] {
    const Tensor losses = logits.value.sibling(std::ssize(starts) - 1, 1);
    kernels::expert_balance_loss(logits.value, top_k, starts, static_cast<float>(scale), losses,
                                 logits.gradient->sum());
    for (const float loss : losses.download()) total += loss;
  });
}

}  // namespace spantrain::ops
