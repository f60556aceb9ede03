// `data.columns`: a data set's own names for the keys of a row.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
#include <vector>

#include "data/settings.h"

namespace spantrain::inline data {

// The keys that a column may stand for.
const std::vector<std::string>& row_keys();

// The row with our keys, and without those that would make it a row of another format. Nothing if it has none of the
// columns, as a row of another file in the mix may.
std::optional<nlohmann::ordered_json> with_columns_renamed(const nlohmann::ordered_json& row, const Columns& columns);

}  // namespace spantrain::inline data
