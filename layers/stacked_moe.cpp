#include "layers/stacked_moe.h"

#include <utility>

#include "autograd/basic_ops.h"
#include "autograd/expert_ops.h"
#include "layers/moe.h"

namespace spantrain::inline layers {
namespace {

const Parameter& add_stack(ParameterGroup& group, const ModelConfig& config, const char* name, Index out, Index in,
                           Side side) {
  return group.add(fmt::format("block_sparse_moe.{}.weight", name), {config.moe.experts, out, in},
                   weight_initialiser(config, in, side), ParameterRole::matrix);
}

// Each expert's matrix, on that expert's rows of `sorted`.
Variable through_stack(Tape& tape, const Variable& sorted, const Parameter& stack, std::span<const Index> loads) {
  std::vector<ops::WeightedRows> groups;
  Range rows;
  for (Index expert = 0; expert < std::ssize(loads); ++expert) {
    rows = {rows.end, rows.end + loads[expert]};
    if (rows.empty()) continue;
    const auto matrix_of = [&](const Tensor& all) {
      return all.slice_rows({expert, expert + 1}).reshaped(stack.shape[1], stack.shape[2]);
    };
    const Gradient::Ptr& gradient = stack.variable.gradient;
    groups.push_back({rows,
                      {matrix_of(stack.variable.value),
                       gradient != nullptr ? Gradient::into(matrix_of(gradient->sum())) : nullptr}});
  }
  return ops::grouped_linear(tape, sorted, std::move(groups));
}

}  // namespace

StackedMoe::StackedMoe(const ModelConfig& config, const LayerSpec& spec, ParameterGroup& group, Index number)
    : config_(config.moe),
      number_(number),
      router_(group, config, "block_sparse_moe.router.layer", config_.experts, config.hidden_size,
              {.role = ParameterRole::precise}),
      gate_and_up_(
          add_stack(group, config, "input_linear", 2 * config_.intermediate_size, config.hidden_size, Side::input)),
      down_(add_stack(group, config, "output_linear", config.hidden_size, config_.intermediate_size, Side::output)),
      shared_(config, group, spec.mixer, config.hidden_size, config_.shared_intermediate_size) {}

Variable StackedMoe::forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows, MixerState*) const {
  if (x.value.rows() == 0) return shared_(tape, x);
  const Variable logits = router_(tape, x, DType::fp32);
  const ops::ExpertRouting routing = ops::route_to_experts(tape, logits, {}, config_.top_k, {.softmax = true});
  supervise_experts(tape, logits, routing, number_, pass);

  // Each result replaces its input to save memory: the input has k times as many rows as the layer's.
  Variable sorted = ops::pick_rows(tape, x, routing.tokens);
  sorted = through_stack(tape, sorted, gate_and_up_, routing.loads);
  sorted = fused_swiglu(tape, sorted);
  sorted = through_stack(tape, sorted, down_, routing.loads);
  const Variable routed = ops::mix_experts(tape, sorted, routing);
  return ops::add(tape, routed, shared_(tape, x));
}

}  // namespace spantrain::inline layers
