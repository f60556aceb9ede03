#include "data/jinja/methods.h"

#include <algorithm>
#include <array>
#include <cstdlib>
#include <ctime>
#include <map>

#include "core/utf8.h"
#include "data/jinja/budget.h"
#include "data/jinja/printing.h"
#include "data/jinja/strings.h"

namespace spantrain::jinja {
namespace {

using Method = Value (*)(const Value& self, const Arguments& arguments);
using Methods = std::map<std::string_view, Method>;

constexpr Index kLongestRange = 100'000;  // as in Jinja's sandbox

std::optional<std::string_view> optional_string(const Value& value) {
  if (value.is_undefined() || value.is_none()) return std::nullopt;
  return value.string();
}

Value list_of_strings(const std::vector<std::string_view>& parts) { return Items(parts.begin(), parts.end()); }

template <Side side>
Value strip_method(const Value& self, const Arguments& arguments) {
  return strip(self.string(), side, optional_string(arguments.get(0, "chars")));
}

template <Side side>
Value affix_method(const Value& self, const Arguments& arguments) {
  require(arguments.positional.size() == 1, "startswith and endswith are supported with one argument only");
  const Value& given = arguments.positional[0];
  return std::ranges::any_of(given.is_list() ? given.elements() : Items{given}, [&self](const Value& affix) {
    Budget::spend_bytes(affix.string().size());
    return side == Side::left ? self.string().starts_with(affix.string()) : self.string().ends_with(affix.string());
  });
}

template <Side side>
Value remove_affix_method(const Value& self, const Arguments& arguments) {
  if (!affix_method<side>(self, arguments).is_true()) return self;
  const std::size_t size = arguments.positional[0].string().size();
  return self.string().substr(side == Side::left ? size : 0, self.string().size() - size);
}

Value split_method(const Value& self, const Arguments& arguments) {
  const Index most = arguments.get(1, "maxsplit", Index{-1}).integer();
  return list_of_strings(split_at(self.string(), optional_string(arguments.get(0, "sep")), most));
}

Value rsplit_method(const Value& self, const Arguments& arguments) {
  const auto reversed = [](std::string_view text) { return std::string(text.rbegin(), text.rend()); };
  const std::string text = reversed(self.string());
  const std::string separator = reversed(arguments.get(0, "sep").string());
  Items parts;
  for (const std::string_view part : split_at(text, separator, arguments.get(1, "maxsplit", Index{-1}).integer()))
    parts.emplace_back(reversed(part));
  std::ranges::reverse(parts);
  return parts;
}

Value find_in_string_method(const Value& self, const Arguments& arguments) {
  require(arguments.positional.size() == 1, "find is supported with one argument only");
  const std::size_t at = find_part(self.string(), arguments.positional[0].string());
  if (at == std::string_view::npos) return Index{-1};
  return Index{std::ranges::count_if(std::string_view(self.string()).substr(0, at), starts_character)};
}

Value join_method(const Value& self, const Arguments& arguments) {
  const Items parts = arguments.get(0, "iterable").elements();
  std::string text;
  for (const Value& part : parts) {
    if (&part != parts.data()) append(text, self.string());
    append(text, part.string());
  }
  return text;
}

Value format_method(const Value& self, const Arguments& arguments) {
  const std::vector<std::string_view> parts = split_at(self.string(), "{}", -1);
  std::string text;
  for (std::size_t part = 0; part < parts.size(); ++part) {
    require(parts[part].find_first_of("{}") == std::string_view::npos && part <= arguments.positional.size(),
            "format is supported only with one argument for each plain {{}}");
    if (part > 0) append(text, to_text(arguments.positional[part - 1]));
    append(text, parts[part]);
  }
  return text;
}

const Methods& string_methods() {
  static const Methods methods = {
      {"strip", strip_method<Side::both>},
      {"lstrip", strip_method<Side::left>},
      {"rstrip", strip_method<Side::right>},
      {"startswith", affix_method<Side::left>},
      {"endswith", affix_method<Side::right>},
      {"removeprefix", remove_affix_method<Side::left>},
      {"removesuffix", remove_affix_method<Side::right>},
      {"split", split_method},
      {"rsplit", rsplit_method},
      {"find", find_in_string_method},
      {"join", join_method},
      {"format", format_method},
      {"splitlines", [](const Value& self, const Arguments&) { return list_of_strings(split_lines(self.string())); }},
      {"lower", [](const Value& self, const Arguments&) { return Value(lower_case(self.string())); }},
      {"upper", [](const Value& self, const Arguments&) { return Value(upper_case(self.string())); }},
      {"capitalize", [](const Value& self, const Arguments&) { return Value(capitalized(self.string())); }},
      {"title", [](const Value& self, const Arguments&) { return Value(title_case(self.string())); }},
      {"count",
       [](const Value& self, const Arguments& arguments) {
         return Value(Index{std::ssize(split_at(self.string(), arguments.get(0, "sub").string(), -1)) - 1});
       }},
      {"replace", [](const Value& self, const Arguments& arguments) {
         return Value(replace_parts(self.string(), arguments.get(0, "old").string(), arguments.get(1, "new").string(),
                                    arguments.get(2, "count", Index{-1}).integer()));
       }}};
  return methods;
}

Value items_method(const Value& self, const Arguments& /*arguments*/) {
  Items pairs;
  for (const auto& [key, value] : self.entries()) pairs.emplace_back(Items{key, value}, ListKind::tuple);
  return pairs;
}

Value values_method(const Value& self, const Arguments& /*arguments*/) {
  Items values;
  for (const auto& entry : self.entries()) values.push_back(entry.second);
  return values;
}

Value get_method(const Value& self, const Arguments& arguments) {
  const Value* found = self.find(arguments.get(0, "key"));
  return found != nullptr ? *found : arguments.get(1, "default", Value::none());
}

const Methods& dict_methods() {
  static const Methods methods = {{"items", items_method},
                                  {"values", values_method},
                                  {"get", get_method},
                                  {"keys", [](const Value& self, const Arguments&) { return Value(self.elements()); }}};
  return methods;
}

Value index_method(const Value& self, const Arguments& arguments) {
  const auto found = std::ranges::find(self.items(), arguments.get(0, "value"));
  require(found != self.items().end(), "index: the value is not in the list");
  return Index{found - self.items().begin()};
}

const Methods& list_methods() {
  static const Methods methods = {{"index", index_method},
                                  {"count", [](const Value& self, const Arguments& arguments) {
                                     return Value(Index{std::ranges::count(self.items(), arguments.get(0, "value"))});
                                   }}};
  return methods;
}

Value range_function(const Arguments& arguments) {
  const bool has_start = arguments.positional.size() > 1;
  const Index stop = arguments.get(has_start ? 1 : 0, "stop").integer();
  const Index step = arguments.get(2, "step", Index{1}).integer();
  require(step != 0, "a range's step is zero");
  Items numbers;
  for (Index at = has_start ? arguments.positional[0].integer() : 0; step > 0 ? at < stop : at > stop;) {
    require(std::ssize(numbers) < kLongestRange, "a range has more than {} numbers", kLongestRange);
    numbers.emplace_back(at);
    if (__builtin_add_overflow(at, step, &at)) break;
  }
  return numbers;
}

Entries entries_of_arguments(const Arguments& arguments) {
  Entries entries;
  const Value first = arguments.get(0, "");
  if (first.is_dict()) {
    entries = first.entries();
  } else {
    for (const Value& pair : first.elements()) {
      require(pair.items().size() == 2, "a dict is made of pairs");
      set_entry(entries, pair.items()[0], pair.items()[1]);
    }
  }
  for (const auto& [name, value] : arguments.named) set_entry(entries, name, value);
  return entries;
}

}  // namespace

const std::tm& process_time() {
  static const std::tm now = [] {
    const char* fixed = std::getenv("SOURCE_DATE_EPOCH");
    const std::time_t seconds = fixed != nullptr ? std::atoll(fixed) : std::time(nullptr);
    std::tm parts{};
    (fixed != nullptr ? gmtime_r : localtime_r)(&seconds, &parts);
    return parts;
  }();
  return now;
}

Value strftime_at(const std::tm& time) {
  return Value::function([time](const Arguments& arguments) -> Value {
    std::array<char, 256> text{};
    const Value format = arguments.get(0, "format");
    return std::string(text.data(), std::strftime(text.data(), text.size(), format.string().c_str(), &time));
  });
}

std::optional<Value> find_method(const Value& object, std::string_view name) {
  if (!object.is_string() && !object.is_dict() && !object.is_list()) return std::nullopt;
  const Methods& methods = object.is_string() ? string_methods() : object.is_dict() ? dict_methods() : list_methods();
  const auto found = methods.find(name);
  if (found == methods.end()) return std::nullopt;
  return Value::function([object, method = found->second](const Arguments& given) { return method(object, given); });
}

std::optional<Value> find_global(std::string_view name) {
  static const std::map<std::string_view, Value> globals = {
      {"range", Value::function(range_function)},
      {"strftime_now", strftime_at(process_time())},
      {"dict", Value::function([](const Arguments& given) { return Value(entries_of_arguments(given)); })},
      {"namespace",
       Value::function([](const Arguments& given) { return Value::new_namespace(entries_of_arguments(given)); })},
      {"raise_exception", Value::function([](const Arguments& given) -> Value {
         throw InputError("{:.500}", to_text(given.get(0, "message")));
       })}};
  const auto found = globals.find(name);
  return found == globals.end() ? std::nullopt : std::optional(found->second);
}

}  // namespace spantrain::jinja
