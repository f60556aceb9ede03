#include "layers/moe.h"

#include <algorithm>
#include <numeric>
#include <utility>

#include "autograd/basic_ops.h"
#include "kernels/elementwise/elementwise.h"
#include "layers/initialisers.h"

namespace spantrain::inline layers {
namespace {

// Where each sequence starts among `rows` rows: all of the pass's, or else its read rows.
std::vector<Index> starts_among(Index rows, const Pass& pass) {
  std::vector<Index> starts(pass.starts.begin(), pass.starts.end());
  if (rows == starts.back()) return starts;
  for (Index& start : starts) start = std::ranges::lower_bound(pass.read_rows, start) - pass.read_rows.begin();
  return starts;
}

// The balance loss counts the choices that a router without bias or groups would make.
void count_best_scores(const Tensor& logits, Index top_k, std::span<Index> counts) {
  Tape frozen(false);
  const Tensor no_bias = Tensor::zeros(1, logits.columns(), DType::fp32, logits.device());
  const std::vector<Index> loads = ops::route_to_experts(frozen, {logits, nullptr}, no_bias, top_k, {}).loads;
  for (size_t expert = 0; expert < loads.size(); ++expert) counts[expert] += loads[expert];
}

}  // namespace

Moe::Moe(const ModelConfig& config, ParameterGroup& group, Index number)
    : config_(config.moe),
      number_(number),
      gate_(group, config, "mixer.gate", config_.experts, config.hidden_size, {.role = ParameterRole::precise}),
      bias_(group.add("mixer.gate.e_score_correction_bias", {config_.experts}, constant(0), ParameterRole::buffer)),
      shared_(config, group, "mixer.shared_experts", config.hidden_size, config_.shared_intermediate_size) {
  const Index width = config_.latent_size > 0 ? config_.latent_size : config.hidden_size;
  for (Index expert = 0; expert < config_.experts; ++expert) {
    experts_.emplace_back(config, group, fmt::format("mixer.experts.{}", expert), width, config_.intermediate_size);
  }
  if (config_.latent_size == 0) return;
  to_latent_.emplace(group, config, "mixer.fc1_latent_proj", width, config.hidden_size);
  from_latent_.emplace(group, config, "mixer.fc2_latent_proj", config.hidden_size, width);
}

void Moe::balance_experts(const ExpertStats& stats, double rate) {
  const std::vector<Index>& loads = stats.loads.at(number_);
  const Index total = std::accumulate(loads.begin(), loads.end(), Index{0});
  std::vector<float> moves(config_.experts, -0.0F);  // adding -0 changes no bit
  for (Index expert = 0; expert < config_.experts; ++expert) {
    const Index shortfall = total - loads[expert] * config_.experts;
    if (shortfall != 0) moves[expert] = static_cast<float>(shortfall > 0 ? rate : -rate);
  }
  const Tensor move = bias_.master.sibling(1, config_.experts);
  move.upload(moves);
  kernels::add(bias_.master, move, bias_.master);
}

// A recomputed layer comes here twice, and must count once.
void supervise_experts(Tape& tape, const Variable& logits, const ops::ExpertRouting& routing, Index number,
                       const Pass& pass) {
  if (pass.experts == nullptr) return;
  const ExpertTask& task = *pass.experts;
  task.stats->loads[number] = routing.loads;
  if (task.balance_scale == 0) return;
  const Index top_k = routing.places.columns();
  std::span<Index> whole_counts;
  if (task.of_sequence != nullptr) {
    whole_counts = std::span(task.of_sequence->counts).subspan(number * logits.value.columns(), logits.value.columns());
    if (!task.of_sequence->complete) count_best_scores(logits.value, top_k, whole_counts);
  }
  ops::balance_loss(tape, logits, top_k, starts_among(logits.value.rows(), pass), task.balance_scale,
                    task.stats->balance_loss, whole_counts);
}

// Each result replaces its input to save memory: the input has k times as many rows as the layer's, and may not be
// needed again.
Variable Moe::run_experts(Tape& tape, Variable sorted, std::span<const Index> loads) const {
  std::vector<Linear::Group> up;
  std::vector<Linear::Group> down;
  Range rows;
  for (Index expert = 0; expert < config_.experts; ++expert) {
    rows = {rows.end, rows.end + loads[expert]};
    if (rows.empty()) continue;
    up.push_back({rows, &experts_[expert].up()});
    down.push_back({rows, &experts_[expert].down()});
  }
  sorted = Linear::grouped(tape, sorted, up);
  sorted = ops::squared_relu(tape, sorted);
  return Linear::grouped(tape, sorted, down);
}

Variable Moe::forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows, MixerState*) const {
  if (x.value.rows() == 0) return shared_(tape, x);
  const Variable logits = gate_(tape, x, DType::fp32);
  const ops::ExpertRouting routing =
      ops::route_to_experts(tape, logits, bias_.master, config_.top_k,
                            {config_.groups, config_.top_groups, config_.normalise, static_cast<float>(config_.scale)});
  supervise_experts(tape, logits, routing, number_, pass);

  Variable sorted = ops::pick_rows(tape, to_latent_ ? (*to_latent_)(tape, x) : x, routing.tokens);
  const Variable routed = ops::mix_experts(tape, run_experts(tape, std::move(sorted), routing.loads), routing);
  const Variable shared = shared_(tape, x);
  return ops::add(tape, from_latent_ ? (*from_latent_)(tape, routed) : routed, shared);
}

}  // namespace spantrain::inline layers
