// Arithmetic, comparisons, subscripts and attributes.
#pragma once

#include <string_view>

#include "data/jinja/value.h"

namespace spantrain::jinja {

// `symbol` is one of + - * / // % ** ~.
Value calculate(std::string_view symbol, const Value& left, const Value& right);
// `symbol` is one of == != < <= > >= in, or "not in".
bool compare(std::string_view symbol, const Value& left, const Value& right);
bool is_less(const Value& left, const Value& right);

// object[key] and object.name: each falls back on the other, and then gives an undefined value.
Value get_item(const Value& object, const Value& key);
Value get_attribute(const Value& object, const Value& name);
// object[start:stop:step], where what is left out is none.
Value get_slice(const Value& object, const Value& start, const Value& stop, const Value& step);

}  // namespace spantrain::jinja
