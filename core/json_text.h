// Checks and edits JSON text in one pass, without building a parse tree.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline core {

struct JsonLimits {
  Index depth = 64;  // copying and printing JSON recurse
  Index values = Index{1} << 24;
  Index keys = values;  // of one object
};

// Describes the limit that `text` exceeds, if any, as in "nested more than 64 deep".
std::optional<std::string> json_excess(std::string_view text, const JsonLimits& limits = {});

// Whether `text` ends inside a string, a list or an object.
bool json_is_cut_short(std::string_view text);

// Why a whole file is not JSON. `parser_says` is the text of nlohmann's exception.
std::string explain_bad_json(std::string_view text, std::string_view parser_says);

// Python writes NaN, Infinity and -Infinity without quotes. Replaces each with `spelling`, in which "{}" stands for the
// original word.
std::string respell_bare_floats(std::string_view text, std::string_view spelling);

// The list or object under `key` in the outermost object; empty if there is none.
std::string_view json_member(std::string_view text, std::string_view key);

}  // namespace spantrain::inline core
