#include "layers/attention.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>

#include "autograd/basic_ops.h"
#include "kernels/collectives/world.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/log_space.h"
#include "layers/initialisers.h"

namespace spantrain {
namespace {

enum CacheTensor : std::uint8_t { kKeys, kValues };

std::vector<Index> count_to(Index count) {
  std::vector<Index> rows(count);
  std::iota(rows.begin(), rows.end(), 0);
  return rows;
}

std::vector<ops::QueryPlace> places_of(std::span<const Index> rows, const Pass& pass) {
  std::vector<ops::QueryPlace> places;
  places.reserve(rows.size());
  size_t sequence = 0;
  for (const Index row : rows) {
    while (row >= pass.starts[sequence + 1]) ++sequence;
    places.push_back({pass.past + row, pass.past + row - pass.starts[sequence]});
  }
  return places;
}

Tensor positions_of(std::span<const Index> rows, const Pass& pass, Device device) {
  std::vector<Index> positions;
  positions.reserve(rows.size());
  for (const ops::QueryPlace& place : places_of(rows, pass)) positions.push_back(place.position);
  return Tensor::of_indices(positions, 1, device);
}

// Puts `fresh` after the first `past` rows of the cache, and returns them all.
Variable append(Tensor& cache, Index past, const Tensor& fresh) {
  const Index length = past + fresh.rows();
  if (length > cache.rows()) {
    const Tensor larger(length + length / 2, cache.columns(), cache.dtype(), cache.device(), Purpose::cache);
    kernels::copy(cache.slice_rows({0, past}), larger.slice_rows({0, past}));
    cache = larger;
  }
  kernels::copy(fresh, cache.slice_rows({past, length}));
  return {cache.slice_rows({0, length}), nullptr};
}

// Collective, if the parameters are sharded.
void copy_weights(const Parameter& from, const Parameter& to) {
  if (from.master.device() == Device::rehearsal) return;
  std::vector<float> values = from.master.download();
  if (from.sharded) {
    std::string whole;
    for (const std::string& piece :
         gather_from_ranks({reinterpret_cast<const char*>(values.data()), values.size() * sizeof(float)}))
      whole += piece;
    values.resize(whole.size() / sizeof(float));
    std::memcpy(values.data(), whole.data(), whole.size());
  }
  to.load(values);
}

// Of the last `count` queries. In inference, a key's row is its position.
LayerReading reading_of(const ops::Routing& routing, const ops::QueryLayout& layout, Index count) {
  const Range rows{routing.ranges.rows() - count, routing.ranges.rows()};
  const Index spans = routing.spans();
  const std::vector<Index> bounds = routing.ranges.slice_rows(rows).download_indices();
  const auto anchors = spans > 0 ? routing.anchors.slice_rows(rows).download_indices() : std::vector<Index>();
  const auto scores = spans > 0 ? routing.scores.value.slice_rows(rows).download() : std::vector<float>();
  LayerReading reading;
  reading.rows.assign(count, std::vector<HeadReading>(layout.heads));
  for (Index i = 0; i < count * layout.heads; ++i) {
    const auto range = [&](Index slot) {
      return Range{bounds[2 * (i * (1 + spans) + slot)], bounds[2 * (i * (1 + spans) + slot) + 1]};
    };
    const kernels::LogSum gates(spans, [&](Index t) { return scores[i * spans + t]; });
    HeadReading& head = reading.rows[i / layout.heads][i % layout.heads];
    head.window = range(0);
    for (Index t = 0; t < spans && anchors[i * spans + t] >= 0; ++t) {
      const float score = scores[i * spans + t];
      head.spans.push_back({range(1 + t), anchors[i * spans + t], score, gates.share(score)});
    }
  }
  return reading;
}

}  // namespace

std::string search_query_name(Index level) { return level == 1 ? "search_proj" : fmt::format("search_proj_{}", level); }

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
  const Index in_use = config_.settings.search_levels();
  for (Index level = 1; level <= std::max({Index{1}, in_use, group.tuning().most_search_steps - 1}); ++level) {
    const Linear& search = search_projs_.emplace_back(group, config, spec.mixer + "." + search_query_name(level),
                                                      config_.heads * config_.head_dim, config.hidden_size,
                                                      LinearOptions{.role = Role::search});
    search.weight().present = search.weight().trained = level <= in_use;
  }
}

MixerState Attention::start_sequence(Index capacity, Device device) const {
  const auto cache = [&] {
    return Tensor(capacity, config_.kv_heads * config_.head_dim, cache_type(device, precision_), device,
                  Purpose::cache);
  };
  return {{cache(), cache()}};
}

void Attention::set_attention(const AttentionSettings& settings, std::uint64_t seed) {
  ensure(settings.search_levels() <= std::ssize(search_projs_), "the model has no room for a search of {} steps",
         settings.spans.search_steps);
  config_.settings = settings;
  for (Index i = 0; i < std::ssize(search_projs_); ++i) {
    Parameter& search = search_projs_[i].weight();
    search.trained = i < settings.search_levels();
    if (!search.trained || search.present) continue;
    if (i == 0) {
      search.initialise(seed);
    } else {
      // A trained query already tells a key that follows what it seeks, which is what the next level needs.
      copy_weights(search_projs_[i - 1].weight(), search);
    }
    search.present = true;
  }
}

ops::QueryLayout Attention::layout_of(const Pass& pass, OutputRows rows, Device device) const {
  const auto lay_out = [&](std::span<const Index> asking) {
    return ops::QueryLayout(places_of(asking, pass), superlinear() ? &config_.settings.spans : nullptr, config_.heads,
                            config_.head_dim, device);
  };
  if (rows == OutputRows::read) return lay_out(pass.read_rows);
  if (!pass.layout) pass.layout = lay_out(count_to(pass.starts.back()));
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

Variable Attention::rotated(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows) const {
  if (!rotary_) return x;
  const Device device = x.value.device();
  if (rows == OutputRows::read) return (*pass.rotary)(tape, x, positions_of(pass.read_rows, pass, device));
  if (!pass.positions.defined()) pass.positions = positions_of(count_to(pass.starts.back()), pass, device);
  return (*pass.rotary)(tape, x, pass.positions);
}

Variable Attention::forward(Tape& tape, const Variable& x, const Pass& pass, OutputRows rows, MixerState* state) const {
  Variable k = rotated(tape, keys(tape, x), pass, OutputRows::all);
  Variable v = v_proj_(tape, x);
  if (state != nullptr) {
    k = append(state->tensors[kKeys], pass.past, k.value);
    v = append(state->tensors[kValues], pass.past, v.value);
  }

  // Every row gives a key and a value, but only the rows that are wanted ask.
  const bool all_ask = rows == OutputRows::all;
  const Variable asking = all_ask ? x : ops::pick_rows(tape, x, pass.read_rows);
  const ops::QueryLayout layout = layout_of(pass, rows, x.value.device());
  const Variable q = rotated(tape, queries(tape, asking), pass, rows);
  ops::SearchQueries search_q;
  for (Index i = 0; i < layout.levels(); ++i) search_q.levels.push_back(search_projs_[i](tape, asking));

  const ops::Routing routing = ops::route(tape, search_q, k, layout);
  if (pass.readings != nullptr) pass.readings->push_back(reading_of(routing, layout, std::ssize(pass.read_rows)));
  if (superlinear() && tape.recording()) {
    const ops::LossQueries supervised{
        all_ask ? std::vector(pass.read_rows.begin(), pass.read_rows.end()) : count_to(asking.value.rows()),
        places_of(pass.read_rows, pass)};
    ops::router_loss(tape, search_q, k, q.value, layout, supervised, *pass.router);
    ops::count_hits(tape, routing, layout, supervised, *pass.router);
  }
  return o_proj_(tape, ops::attend(tape, q, k, v, routing, config_.head_dim));
}

}  // namespace spantrain
