// The methods of strings, dicts and lists, and the functions that every template may call.
#pragma once

#include <ctime>
#include <optional>
#include <string_view>

#include "data/jinja/value.h"

namespace spantrain::jinja {

// A function that is bound to `object`.
std::optional<Value> find_method(const Value& object, std::string_view name);
// range, dict, namespace, and the two that transformers adds: raise_exception and strftime_now.
std::optional<Value> find_global(std::string_view name);

// What strftime_now takes as now. It is one moment for the whole process, so that a row gives the same tokens each time
// that it is read.
const std::tm& process_time();
// A strftime_now for another moment.
Value strftime_at(const std::tm& time);

}  // namespace spantrain::jinja
