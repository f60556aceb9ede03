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

// Renames the row's columns to spantrain's keys, and drops keys that would select another row format. Returns nothing
// if the row has none of the columns, as may happen in another file of the mix.
std::optional<nlohmann::ordered_json> with_columns_renamed(const nlohmann::ordered_json& row, const Columns& columns);

}  // namespace spantrain::inline data
