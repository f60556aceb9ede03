#include "layers/attention.h"

#include <cmath>

#include "autograd/basic_ops.h"
#include "autograd/repeat.h"
#include "kernels/log_space.h"
#include "kernels/span_search/span_search.h"
#include "layers/cache.h"
#include "layers/initialisers.h"

namespace spantrain::inline layers {
namespace {

enum CacheTensor : std::uint8_t { kKeys, kValues };

// [R, 1]
Tensor own_positions(const ops::QueryLayout& layout) {
  return layout.places.slice_columns({kernels::kPosition, kernels::kPosition + 1});
}

// The query's position for each range: a window's length after its last key, unless the query is nearer.
Tensor shifted_positions(const ops::QueryLayout& layout, const Tensor& ranges) {
  Tensor positions = ranges.sibling(ranges.rows(), ranges.columns() / 2);
  kernels::shifted_positions(layout.places, ranges, layout.window, positions);
  return positions;
}

// Of the last `count` queries. In inference, a key's row is its position.
LayerTrace trace_of(const ops::Routing& routing, const ops::QueryLayout& layout, Index count) {
  const Range rows{routing.ranges.rows() - count, routing.ranges.rows()};
  const Index spans = routing.spans();
  const std::vector<Index> bounds = routing.ranges.slice_rows(rows).download_indices();
  const auto anchors = spans > 0 ? routing.anchors.slice_rows(rows).download_indices() : std::vector<Index>();
  const auto scores = spans > 0 ? routing.scores.value.slice_rows(rows).download() : std::vector<float>();
  LayerTrace trace;
  trace.rows.assign(count, std::vector<HeadTrace>(layout.heads));
  for (Index i = 0; i < count * layout.heads; ++i) {
    const auto range = [&](Index slot) {
      return Range{bounds[2 * (i * (1 + spans) + slot)], bounds[2 * (i * (1 + spans) + slot) + 1]};
    };
    const kernels::LogSum gates(spans, [&](Index t) { return scores[i * spans + t]; });
    HeadTrace& head = trace.rows[i / layout.heads][i % layout.heads];
    head.window = range(0);
    for (Index t = 0; t < spans && anchors[i * spans + t] >= 0; ++t) {
      const float score = scores[i * spans + t];
      head.spans.push_back({range(1 + t), anchors[i * spans + t], score, gates.share(score)});
    }
  }
  return trace;
}

}  // namespace

Attention::Attention(const ModelConfig& config, const LayerSpec& spec, ParameterGroup& group)
    : config_(config.attention),
      rotary_(spec.rotary),
      epsilon_(static_cast<float>(config.norm_epsilon)),
      precision_(group.tuning().precision),
      q_proj_(group, config, spec.mixer + ".q_proj", config_.heads * config_.head_dim, config.hidden_size,
              {.bias = config_.qkv_bias}),
      k_proj_(group, config, spec.mixer + ".k_proj", config_.kv_heads * config_.head_dim, config.hidden_size,
              {.bias = config_.qkv_bias}),
      v_proj_(group, config, spec.mixer + ".v_proj", config_.kv_heads * config_.head_dim, config.hidden_size,
              {.bias = config_.qkv_bias}),
      o_proj_(group, config, spec.mixer + ".o_proj", config.hidden_size, config_.heads * config_.head_dim,
              {.side = Side::output, .bias = config_.output_bias}) {
  if (config_.qk_norm) {
    q_norm_ = &group.add(spec.mixer + ".q_norm.weight", {config_.head_dim}, constant(1));
    k_norm_ = &group.add(spec.mixer + ".k_norm.weight", {config_.head_dim}, constant(1));
  }
  search_.emplace(config, spec, group);
}

MixerState Attention::start_sequence(Index capacity, Device device) const {
  const auto cache = [&] {
    return Tensor(capacity, config_.kv_heads * config_.head_dim, cache_type(device, precision_), device,
                  Purpose::cache);
  };
  MixerState state{search_->start_sequence(capacity, device)};
  state.tensors.insert(state.tensors.begin(), {cache(), cache()});
  return state;
}

void Attention::set_attention(const AttentionSettings& settings, std::uint64_t seed) {
  search_->set_attention(settings, seed);
  config_.settings = settings;
}

void Attention::run_shared_search(Tape& tape, const Variable& x, const Pass& pass, MixerState* state) const {
  search_->run_shared(tape, x, pass, state);
}

ops::QueryLayout Attention::layout_of(const Pass& pass, OutputRows rows, Device device) const {
  const auto lay_out = [&] {
    const bool superlinear = config_.settings.kind == AttentionKind::superlinear;
    return ops::QueryLayout(pass.places(rows), superlinear ? &config_.settings.spans : nullptr, config_.heads,
                            config_.head_dim, device);
  };
  if (rows == OutputRows::read) return lay_out();
  if (!pass.layout) pass.layout = lay_out();
  return *pass.layout;
}

Variable Attention::queries(Tape& tape, const Variable& x) const {
  Variable q = q_proj_(tape, x);
  if (q_norm_ != nullptr) q = ops::rms_norm(tape, q, q_norm_->variable, epsilon_);
  if (config_.scale) q = ops::scaled(tape, q, static_cast<float>(*config_.scale * std::sqrt(config_.head_dim)));
  return q;
}

Variable Attention::keys(Tape& tape, const Variable& x) const {
  const Variable k = k_proj_(tape, x);
  return k_norm_ != nullptr ? ops::rms_norm(tape, k, k_norm_->variable, epsilon_) : k;
}

ops::AttentionQueries Attention::shifted(Tape& tape, const Variable& q, const Variable& in_place,
                                         const ops::Routing& routing, const ops::QueryLayout& layout,
                                         const Rotary& rotary) const {
  ops::AttentionQueries queries(in_place);
  if (routing.spans() > 0) {
    queries.of_ranges = rotary(tape, ops::repeat_columns(tape, q, config_.head_dim, 1 + routing.spans()),
                               shifted_positions(layout, routing.ranges));
  }
  if (routing.sinks > 0)  // every head has the same sinks
    queries.of_sinks = rotary(tape, q, shifted_positions(layout, routing.sink_ranges.slice_columns({0, 2})));
  return queries;
}

Variable Attention::forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows, MixerState* state) const {
  const Device device = x.value.device();
  Variable k = keys(tape, x);
  if (rotary_) k = (*pass.rotary)(tape, k, own_positions(layout_of(pass, OutputRows::all, device)));
  Variable v = v_proj_(tape, x);
  if (pass.chunk != nullptr) {
    k = ops::with_earlier_rows(tape, k, cache_type(device, precision_), *pass.chunk, state->carried["keys"]);
    v = ops::with_earlier_rows(tape, v, cache_type(device, precision_), *pass.chunk, state->carried["values"]);
  } else if (state != nullptr) {
    k = {append_rows(state->tensors[kKeys], pass.past, k.value), nullptr};
    v = {append_rows(state->tensors[kValues], pass.past, v.value), nullptr};
  }

  // Every row gives a key and a value, but only the wanted rows need a query.
  const Variable asking = rows == OutputRows::all ? x : ops::pick_rows(tape, x, pass.read_rows);
  const ops::QueryLayout layout = layout_of(pass, rows, device);
  const auto rotated = [&](Tape& on, const Variable& query) {
    return rotary_ ? (*pass.rotary)(on, query, own_positions(layout)) : query;
  };
  const Variable unrotated = queries(tape, asking);
  const Variable q = rotated(tape, unrotated);

  const ops::Routing routing = search_->route(tape, {rows, asking, layout, rotated}, q.value, k, pass);
  if (pass.trace != nullptr) pass.trace->push_back(trace_of(routing, layout, std::ssize(pass.read_rows)));
  const bool shifts = rotary_ && config_.settings.positions == Positions::shifted;
  return o_proj_(tape, ops::attend(tape, shifts ? shifted(tape, unrotated, q, routing, layout, *pass.rotary) : q, k, v,
                                   routing, config_.head_dim));
}

}  // namespace spantrain::inline layers
