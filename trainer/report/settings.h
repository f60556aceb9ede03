// Settings as people compare them: one value for each dotted key, such as optimizer.lr or stages.2.steps.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

#include "config/node.h"

namespace spantrain::inline report {

// An unquoted scalar becomes a number or a boolean if it reads as one.
nlohmann::ordered_json json_of(const Node& node);

// One object with a dotted key for each value of `nested`, in its order. Nulls are left out. A list of objects is
// numbered, and any other list is one value.
nlohmann::ordered_json flat_settings(const nlohmann::ordered_json& nested);

// The flat settings of a stored recipe. One from an earlier release gains the later keys, with their defaults. A recipe
// that cannot be read has none.
nlohmann::ordered_json recipe_settings(const std::string& recipe);

// A string as it is, and any other value as JSON.
std::string setting_text(const nlohmann::ordered_json& value);

}  // namespace spantrain::inline report
