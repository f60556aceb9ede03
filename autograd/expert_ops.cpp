#include "autograd/expert_ops.h"

#include <algorithm>
#include <utility>

#include "kernels/expert_mix/expert_mix.h"
#include "kernels/expert_sort/expert_sort.h"
#include "kernels/linear/linear.h"

namespace spantrain::ops {
namespace {

// A dry run has no real routing, so it assumes that the experts have equal loads.
std::vector<Index> read_loads(const Tensor& loads, Index choices) {
  if (loads.device() != Device::meta) return loads.download_indices();
  std::vector<Index> even(loads.size(), choices / loads.size());
  std::fill_n(even.begin(), choices % loads.size(), choices / loads.size() + 1);
  return even;
}

std::vector<kernels::LinearGroup> weights_of(std::span<const WeightedRows> groups) {
  std::vector<kernels::LinearGroup> views;
  for (const WeightedRows& group : groups) views.push_back({group.rows, group.weight.value});
  return views;
}

bool is_trained(const WeightedRows& group) { return group.weight.gradient != nullptr; }

std::vector<kernels::LinearGroup> weight_gradients_of(std::span<const WeightedRows> groups) {
  std::vector<kernels::LinearGroup> views;
  for (const WeightedRows& group : groups) {
    if (is_trained(group)) views.push_back({group.rows, group.weight.gradient->sum()});
  }
  return views;
}

// Records the backward pass of a grouped product. `take_gradient` gives the gradient of that product.
template <class TakeGradient>
void record_grouped_linear(Tape& tape, const Variable& x, std::vector<WeightedRows> groups,
                           TakeGradient take_gradient) {
  // Only the weights' gradients read the input.
  const Tensor input = std::ranges::any_of(groups, is_trained) ? x.value : Tensor();
  tape.record([input, groups = std::move(groups), d_x = x.gradient, take_gradient] {
    const Tensor gradient = take_gradient();
    if (input.defined()) kernels::grouped_linear_backward_weight(gradient, input, weight_gradients_of(groups));
    d_x->contribute([&](const View& to, bool accumulate) {
      kernels::grouped_linear_backward_input(gradient, weights_of(groups), to, accumulate);
    });
  });
}

}  // namespace

ExpertRouting route_to_experts(Tape& tape, const Variable& logits, const Tensor& bias, Index top_k,
                               const kernels::ExpertChoice& choice) {
  const Index rows = logits.value.rows();
  const Tensor experts(rows, top_k, DType::int64, logits.value.device());
  ExpertRouting routing;
  routing.weights = tape.output(logits.value.sibling(rows, top_k));
  kernels::expert_choice_forward(logits.value, bias, choice, experts, routing.weights.value);
  tape.record([logits, experts, choice, d_weights = routing.weights.gradient] {
    const Tensor d_logits = logits.gradient->target();
    kernels::expert_choice_backward(logits.value, experts, choice, d_weights->take(), d_logits);
    logits.gradient->commit(d_logits);
  });

  const Tensor loads = experts.sibling(1, logits.value.columns());
  routing.tokens = experts.sibling(experts.size(), 1);
  routing.places = experts.sibling(rows, top_k);
  kernels::expert_sort(experts, {loads, routing.tokens, routing.places});
  routing.loads = read_loads(loads, experts.size());
  return routing;
}

Variable grouped_linear(Tape& tape, const Variable& x, std::vector<WeightedRows> groups, std::optional<DType> dtype) {
  Variable y = tape.output(
      Tensor(x.value.rows(), groups.at(0).weight.value.rows(), dtype.value_or(x.value.dtype()), x.value.device()));
  kernels::grouped_linear_forward(x.value, weights_of(groups), y.value);
  record_grouped_linear(tape, x, std::move(groups), [d_y = y.gradient] { return d_y->take(); });
  return y;
}

void add_grouped_linear(Tape& tape, const Variable& x, std::vector<WeightedRows> groups, const Variable& y) {
  kernels::grouped_linear_forward(x.value, weights_of(groups), y.value, true);
  record_grouped_linear(tape, x, std::move(groups), [d_y = y.gradient] { return d_y->sum(); });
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
                  double& total, std::span<const Index> whole_counts) {
  tape.record([&tape, logits, top_k, starts = std::move(starts), scale, &total, whole_counts] {
    const Tensor losses = logits.value.sibling(std::ssize(starts) - 1, 1);
    kernels::expert_balance_loss(logits.value, top_k, starts, static_cast<float>(scale), losses, logits.gradient->sum(),
                                 whole_counts);
    tape.afterwards([losses, &total] {
      for (const float loss : losses.download()) total += loss;
    });
  });
}

}  // namespace spantrain::ops
