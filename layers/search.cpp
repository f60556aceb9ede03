#include "layers/search.h"

#include <algorithm>
#include <cstring>

#include "kernels/collectives/world.h"
#include "kernels/elementwise/elementwise.h"
#include "layers/attention_settings.h"
#include "layers/cache.h"

namespace spantrain::inline layers {
namespace {

enum PooledTensor : std::uint8_t { kProjected, kBlocks, kPooledTensors };

// Collective, if the parameters are sharded.
void copy_weights(const Parameter& from, const Parameter& to) {
  if (from.master.device() == Device::meta) return;
  std::vector<float> values = from.master.download();
  if (from.sharded) {
    std::string whole;
    for (const std::string& shard :
         gather_from_ranks({reinterpret_cast<const char*>(values.data()), values.size() * sizeof(float)}))
      whole += shard;
    values.resize(whole.size() / sizeof(float));
    std::memcpy(values.data(), whole.data(), whole.size());
  }
  to.load(values);
}

// The tape on which the search learns: the layer's own, unless only the search is trained.
Tape& search_tape(Tape& tape, const Pass& pass) { return pass.search_tape != nullptr ? *pass.search_tape : tape; }

// An input of the search. If only the search is trained, the input is detached.
Variable search_input(const Variable& x, const Pass& pass) {
  return pass.search_tape != nullptr ? pass.search_tape->output(x.value) : x;
}

// The inputs of ops::pooled_search().
struct PooledTokens {
  Variable projected;
  Tensor blocks;
  std::vector<Range> query_rows;
};

PooledTokens after_cached_tokens(const Tensor& fresh, Index past, std::span<Tensor> caches) {
  const Tensor projected = append_rows(caches[kProjected], past, fresh);
  const Range rows{past, projected.rows()};
  const Tensor blocks = first_rows(caches[kBlocks], past, rows.end);
  kernels::clear(blocks.slice_rows(rows));  // the rows of unfinished blocks are saved with a session too
  return {{projected, nullptr}, blocks, {rows}};
}

PooledTokens after_earlier_chunks(Tape& tape, const Variable& fresh, const SequenceChunk& chunk, MixerState& state) {
  const Variable projected = ops::with_earlier_rows(tape, fresh, DType::fp32, chunk, state.carried["projected"]);
  const Tensor blocks = ops::carried_table(projected.value, chunk, state.carried["blocks"]);
  const Segments& segments = chunk.segments();
  if (segments.group.size > 1) {
    // Every rank needs the blocks of the other ranks' tokens. A search without anchors writes only those.
    std::vector<ops::QueryPlace> places;
    for (Index row = segments.all().begin; row < segments.all().end; ++row) places.push_back({row, row});
    const ops::QueryLayout layout(places, nullptr, 1, blocks.columns(), blocks.device());
    ops::pooled_search(tape, projected, blocks, layout, {segments.all()}, 1);
  }
  return {projected, blocks, segments.own()};
}

PooledTokens pooled_tokens(Tape& tape, const Variable& fresh, const Pass& pass, MixerState* state) {
  if (pass.chunk != nullptr) return after_earlier_chunks(tape, fresh, *pass.chunk, *state);
  if (state != nullptr)
    return after_cached_tokens(fresh.value, pass.past, std::span(state->tensors).last(kPooledTensors));
  return {fresh, fresh.value.sibling(fresh.value.rows(), fresh.value.columns()), {Range{0, fresh.value.rows()}}};
}

// The pooled search of the model's settings, or the one that the tuning reserves for a dense model.
std::optional<PooledSearchSettings> pooled_search_of(const AttentionSettings& settings, const Tuning& tuning) {
  if (settings.kind == AttentionKind::dense) return tuning.pooled_search;
  return settings.search_key == SearchKey::pooled ? std::optional(settings.pooled) : std::nullopt;
}

}  // namespace

std::string search_query_name(Index level) { return level == 1 ? "search_proj" : fmt::format("search_proj_{}", level); }

Search::Search(const ModelConfig& config, const LayerSpec& spec, ParameterGroup& group)
    : settings_(config.attention.settings), layer_(spec.index) {
  const std::optional<PooledSearchSettings> pooled = pooled_search_of(settings_, group.tuning());
  pooled_ = pooled.has_value();
  Index levels = std::max({Index{1}, settings_.search_levels(), group.tuning().most_search_steps - 1});
  if (pooled) levels = pooled_search_layer(*pooled, config) == layer_ ? 1 : 0;
  const Index width = pooled ? pooled->width : config.attention.heads * config.attention.head_dim;
  for (Index level = 1; level <= levels; ++level) {
    const Linear& projection =
        projections_.emplace_back(group, config, spec.mixer + "." + search_query_name(level), width, config.hidden_size,
                                  LinearOptions{.role = ParameterRole::search});
    projection.weight().present = projection.weight().trained = level <= levels_in_use();
  }
}

bool Search::searches() const {
  return settings_.kind == AttentionKind::superlinear &&
         (settings_.layers.empty() || std::ranges::binary_search(settings_.layers, layer_));
}

Index Search::levels_in_use() const {
  return (pooled_ ? !projections_.empty() : searches()) ? settings_.search_levels() : 0;
}

void Search::set_attention(const AttentionSettings& settings, std::uint64_t seed) {
  settings_ = settings;
  ensure(settings.kind == AttentionKind::dense || pooled_ == (settings.search_key == SearchKey::pooled),
         "the model has no room for a search with that search_key");
  ensure(levels_in_use() <= std::ssize(projections_), "the model has no room for a search of {} steps",
         settings.spans.search_steps);
  for (Index i = 0; i < std::ssize(projections_); ++i) {
    Parameter& weight = projections_[i].weight();
    weight.trained = i < levels_in_use();
    if (!weight.trained || weight.present) continue;
    if (i == 0) {
      weight.initialise(seed);
    } else {
      // Start from the previous level's trained projection. It already recognises a key that follows what it seeks,
      // which is what the new level needs.
      copy_weights(projections_[i - 1].weight(), weight);
    }
    weight.present = true;
  }
}

std::vector<Tensor> Search::start_sequence(Index capacity, Device device) const {
  if (!runs_shared()) return {};
  const auto cache = [&] { return Tensor(capacity, settings_.pooled.width, DType::fp32, device, Purpose::cache); };
  return {cache(), cache()};
}

void Search::run_shared(Tape& tape, const Variable& x, const Pass& pass, MixerState* state) const {
  Tape& learning = search_tape(tape, pass);
  const PooledTokens in =
      pooled_tokens(learning, projections_.front()(learning, search_input(x, pass), DType::fp32), pass, state);
  const ops::QueryLayout layout(pass.places(OutputRows::all), &settings_.spans, 1, in.blocks.columns(),
                                x.value.device());
  pass.search =
      ops::pooled_search(learning, in.projected, in.blocks, layout, in.query_rows, settings_.pooled.query_window);
  if (!learning.recording()) return;

  // A needle is the same for every layer and head, so its loss is computed here, once.
  const ops::LossQueries supervised = pass.loss_queries(OutputRows::all);
  if (pass.router->loss == RouterLoss::needle)
    ops::router_loss(learning, pass.search, {}, {}, layout, supervised, *pass.router);
  ops::count_hits(learning, ops::route(learning, pass.search, layout), layout, supervised, *pass.router);
}

ops::Routing Search::route(Tape& tape, const Queries& queries, const Tensor& q, const Variable& k,
                           const Pass& pass) const {
  if (!searches()) return ops::Routing(queries.layout);
  if (!pooled_) return route_by_keys(tape, queries, q, k, pass);
  Tape& learning = search_tape(tape, pass);
  const ops::SharedSearch search =
      queries.rows == OutputRows::all ? pass.search : ops::pick_rows(learning, pass.search, pass.read_rows);
  if (learning.recording() && pass.router->loss == RouterLoss::distill)
    ops::router_loss(learning, search, k.value, q, queries.layout, pass.loss_queries(queries.rows), *pass.router);
  return ops::route(tape, search, queries.layout);
}

ops::Routing Search::route_by_keys(Tape& tape, const Queries& queries, const Tensor& q, const Variable& k,
                                   const Pass& pass) const {
  Tape& learning = search_tape(tape, pass);
  const Variable x = search_input(queries.x, pass);
  ops::SearchQueries search_q;
  for (Index i = 0; i < queries.layout.levels(); ++i)
    search_q.levels.push_back(queries.rotated(learning, projections_[i](learning, x)));
  ops::Routing routing = ops::route(tape, search_q, k, queries.layout);
  if (learning.recording()) {
    const ops::LossQueries supervised = pass.loss_queries(queries.rows);
    ops::router_loss(learning, search_q, search_input(k, pass), q, queries.layout, supervised, *pass.router);
    ops::count_hits(learning, routing, queries.layout, supervised, *pass.router);
  }
  return routing;
}

}  // namespace spantrain::inline layers
