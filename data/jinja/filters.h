// `value | filter(arguments)` and `value is test(arguments)`. A name that we lack is an InputError.
#pragma once

#include <string_view>

#include "data/jinja/value.h"

namespace spantrain::jinja {

Value apply_filter(std::string_view name, const Value& value, const Arguments& arguments);
bool apply_test(std::string_view name, const Value& value, const Arguments& arguments);

}  // namespace spantrain::jinja
