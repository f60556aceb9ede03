#include "layers/attention_settings.h"

#include <fmt/format.h>

#include <algorithm>
#include <functional>

namespace spantrain::inline layers {
namespace {

constexpr Index kWidestSearch = Index{1} << 16;
constexpr Index kDefaultSinks = 4;

std::string describe_search(const AttentionSettings& settings) {
  if (settings.search_key == SearchKey::key) return "search_key: key";
  return fmt::format("search_key: pooled, search_width: {} and search_layer: {}", settings.pooled.width,
                     settings.pooled.layer);
}

}  // namespace

void check_attention(const AttentionSettings& settings) {
  settings.spans.validate();
  require(std::ranges::adjacent_find(settings.layers, std::greater_equal()) == settings.layers.end(),
          "attention.layers is [{}]; list each layer once, in rising order", fmt::join(settings.layers, ", "));
  if (settings.search_key != SearchKey::pooled) return;
  const PooledSearchSettings& pooled = settings.pooled;
  require(pooled.width >= 1 && pooled.width <= kWidestSearch, "attention.search_width is {}; expected 1 to {}",
          pooled.width, kWidestSearch);
  require(pooled.query_window >= 1 && pooled.query_window <= kWidestSearch,
          "attention.search_query_window is {}; expected 1 to {}", pooled.query_window, kWidestSearch);
  require(settings.spans.search_steps == 2,
          "attention.search_steps is {}, and a pooled search has 2 steps; for more, set attention.search_key to key",
          settings.spans.search_steps);
}

void check_attention(const AttentionSettings& settings, const ModelConfig& config) {
  check_attention(settings);
  const std::vector<Index> all = config.attention_layers();
  if (settings.kind == AttentionKind::dense || all.empty()) return;
  for (const Index layer : settings.layers) {
    require(std::ranges::binary_search(all, layer),
            "attention.layers names layer {}, which has no attention; the model's attention layers are {}", layer,
            fmt::join(all, ", "));
  }
  if (settings.search_key != SearchKey::pooled) return;
  const Index first = searching_layers(settings, config).front();
  require(settings.pooled.layer >= 0 && settings.pooled.layer <= first,
          "attention.search_layer is {}, but layer {} already needs the search's result; give a layer from 0 to {}, "
          "or list the layers that search in attention.layers",
          settings.pooled.layer, first, first);
}

void check_same_search(const AttentionSettings& before, const AttentionSettings& after) {
  if (before.kind == AttentionKind::dense || after.kind == AttentionKind::dense) return;
  require(describe_search(before) == describe_search(after),
          "the model's search has {}, and its weights cannot serve for {}; keep those settings, or start from the "
          "dense model",
          describe_search(before), describe_search(after));
}

std::vector<Index> searching_layers(const AttentionSettings& settings, const ModelConfig& config) {
  return settings.layers.empty() ? config.attention_layers() : settings.layers;
}

std::vector<Index> layers_with_router_loss(const ModelConfig& config, RouterLoss loss) {
  const AttentionSettings& settings = config.attention.settings;
  if (settings.search_key == SearchKey::pooled && loss == RouterLoss::needle)
    return {pooled_search_layer(settings.pooled, config)};
  return searching_layers(settings, config);
}

Index pooled_search_layer(const PooledSearchSettings& pooled, const ModelConfig& config) {
  const std::vector<Index> all = config.attention_layers();
  const auto first = std::ranges::lower_bound(all, pooled.layer);
  return first != all.end() ? *first : -1;
}

AttentionSettings starting_attention(const ModelConfig& config) {
  AttentionSettings settings = config.attention.settings;
  if (settings.kind != AttentionKind::dense || !config.has_rotary()) return settings;
  settings.spans.sinks = kDefaultSinks;
  settings.positions = Positions::shifted;
  if (!config.has_mamba()) settings.search_key = SearchKey::pooled;
  return settings;
}

}  // namespace spantrain::inline layers
