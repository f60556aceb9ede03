// Classifies tensors by name, in any family.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "checkpoints/stored_model.h"

namespace spantrain::inline checkpoints {

inline constexpr std::string_view kSearchQuery = ".search_proj.weight";

// The search level, from 1, if the tensor is a search projection; otherwise 0.
Index search_level(std::string_view name);
inline bool is_search_query(std::string_view name) { return search_level(name) > 0; }
inline bool is_router_bias(std::string_view name) { return name.ends_with(".e_score_correction_bias"); }
// Whether the tensor belongs to multi-token prediction, which is stored and exported but never computed with.
inline bool is_passthrough(std::string_view name) { return name.starts_with("mtp."); }

// In a superlinear-exp folder, an attention layer's search projection is its one extra matrix of q_proj's shape.
// Renames these to our names, and records the original names in model.extras.search_names.
void adopt_search_queries(StoredModel& model);

// What an export calls one of the model's weights. Nothing for a search projection that is not in use.
std::optional<std::string> exported_name(const StoredModel& model, const std::string& name);

}  // namespace spantrain::inline checkpoints
