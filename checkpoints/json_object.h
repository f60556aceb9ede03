// Reads JSON as Python writes it.
#pragma once

#include <map>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline checkpoints {

// Anything but an object is an InputError that starts with `where`. A bare Infinity or NaN, which is not JSON,
// becomes {"__float__": "Infinity"}, as transformers spells it.
nlohmann::json parse_json_object(std::string_view text, std::string_view where);

// Nothing unless `value` is a whole number from 0 to 2^56.
std::optional<Index> as_count(const nlohmann::json& value);

// By id, the added tokens of a tokenizer.json. None if the text is not one.
std::map<Index, std::string> added_tokens(std::string_view tokenizer);

}  // namespace spantrain::inline checkpoints
