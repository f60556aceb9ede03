// Jinja's tests: what may follow `is`.
#include <map>

#include "data/jinja/filters.h"
#include "data/jinja/operators.h"

namespace spantrain::jinja {
namespace {

bool is_iterable(const Value& value) {
  return value.is_string() || value.is_list() || value.is_dict() || value.is_undefined();
}

bool is_multiple(const Value& value, const Value& divisor) { return !calculate("%", value, divisor).is_true(); }

}  // namespace

bool apply_test(std::string_view name, const Value& value, const Arguments& arguments) {
  static const std::map<std::string_view, bool (*)(const Value&)> properties = {
      {"defined", [](const Value& it) { return !it.is_undefined(); }},
      {"undefined", [](const Value& it) { return it.is_undefined(); }},
      {"none", [](const Value& it) { return it.is_none(); }},
      {"boolean", [](const Value& it) { return it.is_bool(); }},
      {"true", [](const Value& it) { return it.is_bool() && it.is_true(); }},
      {"false", [](const Value& it) { return it.is_bool() && !it.is_true(); }},
      {"integer", [](const Value& it) { return it.is_integer() && !it.is_bool(); }},
      {"float", [](const Value& it) { return it.is_float(); }},
      {"number", [](const Value& it) { return it.is_number(); }},
      {"string", [](const Value& it) { return it.is_string(); }},
      {"mapping", [](const Value& it) { return it.is_dict(); }},
      {"callable", [](const Value& it) { return it.is_function(); }},
      {"iterable", is_iterable},
      {"sequence", [](const Value& it) { return is_iterable(it) && it.list_kind() != ListKind::generator; }},
      {"even", [](const Value& it) { return is_multiple(it, Index{2}); }},
      {"odd", [](const Value& it) { return !is_multiple(it, Index{2}); }}};
  static const std::map<std::string_view, std::string_view> comparisons = {
      {"==", "=="}, {"eq", "=="}, {"equalto", "=="},    {"!=", "!="}, {"ne", "!="}, {"in", "in"},
      {"<", "<"},   {"lt", "<"},  {"lessthan", "<"},    {"<=", "<="}, {"le", "<="}, {">", ">"},
      {"gt", ">"},  {">=", ">="}, {"greaterthan", ">"}, {"ge", ">="}};

  if (const auto found = properties.find(name); found != properties.end()) return found->second(value);
  const Value other = arguments.get(0, "other");
  if (const auto found = comparisons.find(name); found != comparisons.end())
    return compare(found->second, value, other);
  if (name == "divisibleby") return is_multiple(value, other);
  require(name == "sameas", "the test '{:.60}' is not supported", name);
  return value.type_name() == other.type_name() && value == other;
}

}  // namespace spantrain::jinja
