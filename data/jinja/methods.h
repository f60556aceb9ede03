// The methods of strings, dicts and lists, and the functions that every template may call.
#pragma once

#include <optional>
#include <string_view>

#include "data/jinja/value.h"

namespace spantrain::jinja {

// A function that is bound to `object`.
std::optional<Value> find_method(const Value& object, std::string_view name);
// range, dict, namespace, and the two that transformers adds: raise_exception and strftime_now.
std::optional<Value> find_global(std::string_view name);

}  // namespace spantrain::jinja
