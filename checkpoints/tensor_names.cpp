#include "checkpoints/tensor_names.h"

#include <algorithm>

#include "checkpoints/config_json.h"
#include "layers/attention_settings.h"
#include "layers/search.h"

namespace spantrain::inline checkpoints {

Index search_level(std::string_view name) {
  if (name.find(".search_proj") == std::string_view::npos) return 0;
  for (Index level = 1; level < kMostSearchSteps; ++level) {
    if (name.ends_with(fmt::format(".{}.weight", search_query_name(level)))) return level;
  }
  return 0;
}

std::optional<std::string> exported_name(const StoredModel& model, const std::string& name) {
  const AttentionSettings& attention = model.config.attention.settings;
  const Index level = search_level(name);
  if (level > attention.search_levels()) return std::nullopt;
  if (level > 0 && attention.search_key == SearchKey::key) {
    const std::vector<Index> searching = searching_layers(attention, model.config);
    const auto holds = [&](Index layer) { return name.starts_with(model.config.prefix_of({.index = layer})); };
    if (std::ranges::none_of(searching, holds)) return std::nullopt;
  }
  const auto theirs = model.extras.search_names.find(name);
  return theirs != model.extras.search_names.end() && authors_can_compute(attention) ? theirs->second : name;
}

void adopt_search_queries(StoredModel& model) {
  const ModelConfig& config = model.config;
  const std::vector<Index> shape{config.attention.heads * config.attention.head_dim, config.hidden_size};
  for (const Index layer : config.attention_layers()) {
    const std::string prefix = fmt::format("backbone.layers.{}.", layer);
    const auto is_extra = [&](const StoredTensor& tensor) {
      const auto is_projection = [&](char letter) {
        return tensor.name == fmt::format("{}mixer.{}_proj.weight", prefix, letter);
      };
      return tensor.name.starts_with(prefix) && tensor.shape == shape &&
             std::ranges::none_of(std::string_view("qkvo"), is_projection);
    };
    const auto count = std::ranges::count_if(model.weights, is_extra);
    if (count > 1) continue;  // check_weights() names them
    require(count == 1, "{}: attention layer {} has no search query: no extra matrix of q_proj's shape {}",
            model.path.string(), layer, format_shape(shape));
    StoredTensor& query = *std::ranges::find_if(model.weights, is_extra);
    const std::string ours = fmt::format("{}mixer{}", prefix, kSearchQuery);
    model.extras.search_names[ours] = query.name;
    query.name = ours;
  }
}

}  // namespace spantrain::inline checkpoints
