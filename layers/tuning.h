// How a model is held and which parts of it learn. None of this is in config.json.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/dtype.h"
#include "layers/config.h"

namespace spantrain::inline layers {

// A linear layer with an adapter computes x W^T + (alpha / rank) x A^T B^T. B starts at zero.
struct LoraSettings {
  Index rank = 0;  // 0 for no adapters
  double alpha = 16;
  // Patterns of the linear layers that get one.
  std::vector<std::string> targets{"*_proj"};
  // With adapters every other weight is frozen, but for those that match these.
  std::vector<std::string> also_train;

  // Whether a target matches the name of this weight.
  bool adapts(const std::string& name) const;
  double scale() const { return alpha / static_cast<double>(rank); }
  bool operator==(const LoraSettings&) const = default;
};

// The search queries ignore `frozen` and `lora`: they always train in full.
struct Tuning {
  // With bf16, that is the type of activations and of the matrices of linear layers and the embedding. Those that
  // train also keep an fp32 master copy. All other parameters, and all parameters' gradients, are fp32.
  DType precision = DType::fp32;
  // Patterns of the parameters that get no gradient, master copy or moments.
  std::vector<std::string> frozen;
  LoraSettings lora;
  // The model has room for the search queries of this many steps, or of its config's, so a later stage can add levels.
  Index most_search_steps = 2;
  // A dense model has room for this search, in place of a search query in each layer.
  std::optional<PooledSearchSettings> pooled_search{};

  bool operator==(const Tuning&) const = default;
};

// Whether a pattern, with a shell's *, ? and [], matches adjacent dotted parts of a name. So `experts`, `layers.3`,
// `mixer.*_proj` and `backbone.layers.3.mixer.experts.0.up_proj.weight` all match the last of these.
bool name_matches(std::string_view pattern, const std::string& name);
bool any_matches(std::span<const std::string> patterns, const std::string& name);
// name_matches for a pattern of LoraSettings::targets. `all-linear`, which is PEFT's word, and the default `*_proj`
// both mean every linear layer but the head and the experts' routers, also where a family calls one `*_linear`.
bool target_matches(std::string_view target, const std::string& name);

}  // namespace spantrain::inline layers
