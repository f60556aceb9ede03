// A model's precision, frozen parameters and LoRA adapters. None of this is in config.json.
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
  // Name patterns of the linear layers that get an adapter.
  std::vector<std::string> targets{"*_proj"};
  // With adapters every other weight is frozen, except those that match these patterns.
  std::vector<std::string> also_train;

  // Whether a target matches the name of this weight.
  bool adapts(const std::string& name) const;
  double scale() const { return alpha / static_cast<double>(rank); }
  bool operator==(const LoraSettings&) const = default;
};

// The search projections ignore `frozen` and `lora`: they always train in full.
struct Tuning {
  // bf16 applies to activations and to the matrices of linear layers and the embedding. Those that train also keep an
  // fp32 master copy. All other parameters, and all parameters' gradients, are fp32.
  DType precision = DType::fp32;
  // Patterns of the parameters that get no gradient, master copy or moments.
  std::vector<std::string> frozen;
  LoraSettings lora;
  // Reserves search projections for this many search steps, or for the config's if it has more, so that a later stage
  // can add levels.
  Index most_search_steps = 2;
  // Makes a dense model reserve this pooled search's projection, instead of a search projection in each layer.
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
