#include "data/jinja/operators.h"

#include <algorithm>
#include <cmath>

#include "data/jinja/budget.h"
#include "data/jinja/methods.h"
#include "data/jinja/printing.h"
#include "data/jinja/strings.h"

namespace spantrain::jinja {
namespace {

void require_fits(bool fits) { require(fits, "a whole number does not fit in 64 bits"); }

Index integer_power(Index base, Index exponent) {
  Index result = 1;
  for (; exponent > 0; --exponent) {
    Budget::spend_steps();
    require_fits(!__builtin_mul_overflow(result, base, &result));
  }
  return result;
}

// Quotients are rounded down, and a remainder has the divisor's sign.
Index calculate_integers(std::string_view symbol, Index left, Index right) {
  if (symbol == "**") return integer_power(left, right);
  if (symbol == "//" || symbol == "%") {
    require(right != 0, "division by zero");
    require_fits(left != INT64_MIN || right != -1);
    const bool rounds_up = left % right != 0 && (left < 0) != (right < 0);
    if (symbol == "//") return left / right - (rounds_up ? 1 : 0);
    return left % right + (rounds_up ? right : 0);
  }
  Index result = 0;
  if (symbol == "+") require_fits(!__builtin_add_overflow(left, right, &result));
  if (symbol == "-") require_fits(!__builtin_sub_overflow(left, right, &result));
  if (symbol == "*") require_fits(!__builtin_mul_overflow(left, right, &result));
  return result;
}

double calculate_floats(std::string_view symbol, double left, double right) {
  if (symbol == "+") return left + right;
  if (symbol == "-") return left - right;
  if (symbol == "*") return left * right;
  if (symbol == "**") return std::pow(left, right);
  require(right != 0, "division by zero");
  if (symbol == "/") return left / right;
  return symbol == "//" ? std::floor(left / right) : left - right * std::floor(left / right);
}

Value joined(const Value& left, const Value& right) {
  if (left.is_string()) return left.string() + right.string();
  Items items = left.items();
  items.insert(items.end(), right.items().begin(), right.items().end());
  return {std::move(items), left.list_kind()};
}

Value repeated(const Value& sequence, Index times) {
  std::string text;
  Items items;
  for (; times > 0; --times) {
    Budget::spend_steps(sequence.is_list() ? 1 + sequence.length() : 1);
    if (sequence.is_string()) append(text, sequence.string());
    if (sequence.is_list()) items.insert(items.end(), sequence.items().begin(), sequence.items().end());
  }
  return sequence.is_string() ? Value(std::move(text)) : Value(std::move(items), sequence.list_kind());
}

bool is_ordered(const Value& value) { return value.is_string() || value.is_list(); }

bool has_member(const Value& container, const Value& member) {
  if (container.is_string()) return find_part(container.string(), member.string()) != std::string_view::npos;
  if (container.is_dict()) return container.find(member) != nullptr;
  return !container.is_undefined() && std::ranges::find(container.items(), member) != container.items().end();
}

Value stored_item(const Value& object, const Value& key) {
  if (object.is_dict() || object.is_namespace()) {
    if (const Value* found = object.find(key)) return *found;
  } else if (is_ordered(object) && key.is_integer()) {
    const Index size = object.length();
    const Index at = key.integer() < 0 ? key.integer() + size : key.integer();
    if (at >= 0 && at < size) return object.is_list() ? object.items()[at] : Value(characters(object.string())[at]);
  }
  return key.is_string() ? Value::undefined(key.string()) : Value();
}

std::vector<Index> slice_places(Index size, const Value& start, const Value& stop, Index step) {
  require(step != 0, "a slice's step is zero");
  const Index lowest = step > 0 ? 0 : -1;
  const auto bound = [&](const Value& given, Index fallback) {
    if (given.is_none()) return fallback;
    return std::clamp(given.integer() < 0 ? given.integer() + size : given.integer(), lowest, size + lowest);
  };
  const Index end = bound(stop, step > 0 ? size : -1);
  const Index stride = std::clamp(step, -size - 1, size + 1);
  std::vector<Index> places;
  for (Index at = bound(start, step > 0 ? 0 : size - 1); step > 0 ? at < end : at > end; at += stride)
    places.push_back(at);
  return places;
}

}  // namespace

Value calculate(std::string_view symbol, const Value& left, const Value& right) {
  if (symbol == "~") return to_text(left) + to_text(right);
  if (symbol == "+" && is_ordered(left)) return joined(left, right);
  if (symbol == "*" && is_ordered(left)) return repeated(left, right.integer());
  if (symbol == "*" && is_ordered(right)) return repeated(right, left.integer());
  require(symbol != "%" || !left.is_string(), "formatting a string with % is not supported");
  const bool stays_whole =
      left.is_integer() && right.is_integer() && symbol != "/" && (symbol != "**" || right.integer() >= 0);
  if (stays_whole) return calculate_integers(symbol, left.integer(), right.integer());
  const double first = left.number();
  return calculate_floats(symbol, first, right.number());
}

bool is_less(const Value& left, const Value& right) {
  Budget::spend_steps();
  if (left.is_list()) return std::ranges::lexicographical_compare(left.items(), right.items(), is_less);
  if (left.is_integer() && right.is_integer()) return left.integer() < right.integer();
  if (!left.is_string()) return left.number() < right.number();
  Budget::spend_bytes(std::min(left.string().size(), right.string().size()));
  return left.string() < right.string();
}

bool compare(std::string_view symbol, const Value& left, const Value& right) {
  if (symbol == "==") return left == right;
  if (symbol == "!=") return left != right;
  if (symbol == "in") return has_member(right, left);
  if (symbol == "not in") return !has_member(right, left);
  const bool holds = symbol[0] == '<' ? is_less(left, right) : is_less(right, left);
  return holds || (symbol.ends_with('=') && left == right);
}

Value get_item(const Value& object, const Value& key) {
  if (object.is_undefined()) object.refuse("a value with items");
  Value item = stored_item(object, key);
  if (!item.is_undefined() || !key.is_string()) return item;
  return find_method(object, key.string()).value_or(item);
}

Value get_attribute(const Value& object, const Value& name) {
  if (object.is_undefined()) object.refuse(fmt::format("a value with the attribute '{}'", name.string()));
  if (std::optional<Value> method = find_method(object, name.string())) return *method;
  return stored_item(object, name);
}

Value get_slice(const Value& object, const Value& start, const Value& stop, const Value& step) {
  if (!is_ordered(object)) object.refuse("a list or a string");
  const std::vector<Index> places = slice_places(object.length(), start, stop, step.is_none() ? 1 : step.integer());
  if (object.is_list()) {
    Items items;
    for (const Index at : places) items.push_back(object.items()[at]);
    return {std::move(items), object.list_kind()};
  }
  const std::vector<std::string_view> all = characters(object.string());
  std::string text;
  for (const Index at : places) text += all[at];
  return text;
}

}  // namespace spantrain::jinja
