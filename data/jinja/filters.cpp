#include "data/jinja/filters.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <map>

#include "data/jinja/methods.h"
#include "data/jinja/operators.h"
#include "data/jinja/printing.h"
#include "data/jinja/strings.h"

namespace spantrain::jinja {
namespace {

using Filter = Value (*)(const Value& value, const Arguments& arguments);

bool is_given(const Value& value) { return !value.is_undefined() && !value.is_none(); }

// The arguments from `place` on, which belong to another filter or a test.
Arguments arguments_from(const Arguments& arguments, std::size_t place) {
  const auto skipped = static_cast<Index>(std::min(place, arguments.positional.size()));
  return {{arguments.positional.begin() + skipped, arguments.positional.end()}, arguments.named};
}

template <class Number>
std::optional<Number> parsed_number(std::string_view text) {
  Number number{};
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  return error == std::errc() && end == text.data() + text.size() ? std::optional(number) : std::nullopt;
}

// `path` is a key or dotted keys, as "function.name". Without one, the item itself.
Value follow_path(Value item, const Value& path) {
  if (!path.is_string()) return is_given(path) ? get_item(item, path) : item;
  for (const std::string_view key : split_at(path.string(), ".", -1)) {
    const std::optional<Index> place = parsed_number<Index>(key);
    item = get_item(item, place ? Value(*place) : Value(key));
  }
  return item;
}

// What items are compared by.
struct SortKey {
  Value path;
  bool case_sensitive;

  Value operator()(const Value& item) const {
    Value key = follow_path(item, path);
    return key.is_string() && !case_sensitive ? Value(lower_case(key.string())) : key;
  }
};

Value sorted_by(Items items, const SortKey& key, bool reverse) {
  std::ranges::stable_sort(items, [&](const Value& left, const Value& right) {
    return reverse ? is_less(key(right), key(left)) : is_less(key(left), key(right));
  });
  return items;
}

Value sort_filter(const Value& value, const Arguments& arguments) {
  return sorted_by(value.elements(), {arguments.get(2, "attribute"), arguments.get(1, "case_sensitive").is_true()},
                   arguments.get(0, "reverse").is_true());
}

Value pairs_of(const Value& dict) {
  if (!dict.is_dict()) dict.refuse("a dict");
  return find_method(dict, "items").value_or(Value()).call({});
}

Value dictsort_filter(const Value& value, const Arguments& arguments) {
  const Index part = arguments.get(1, "by") == Value("value") ? 1 : 0;
  return sorted_by(pairs_of(value).items(), {part, arguments.get(0, "case_sensitive").is_true()},
                   arguments.get(2, "reverse").is_true());
}

template <bool largest>
Value extreme_filter(const Value& value, const Arguments& arguments) {
  const SortKey key{arguments.get(1, "attribute"), arguments.get(0, "case_sensitive").is_true()};
  return get_item(sorted_by(value.elements(), key, largest), Index{0});
}

Value unique_filter(const Value& value, const Arguments& arguments) {
  const SortKey key{arguments.get(1, "attribute"), arguments.get(0, "case_sensitive").is_true()};
  Items seen;
  Items kept;
  for (const Value& item : value.elements()) {
    if (std::ranges::find(seen, key(item)) != seen.end()) continue;
    seen.push_back(key(item));
    kept.push_back(item);
  }
  return {std::move(kept), ListKind::generator};
}

Items elements_if_any(const Value& value) { return value.is_true() ? value.elements() : Items(); }

template <bool keeps, bool by_attribute>
Value select_filter(const Value& value, const Arguments& arguments) {
  constexpr std::size_t kTestPlace = by_attribute ? 1 : 0;
  const Value test = arguments.get(kTestPlace, "");
  const Arguments of_test = arguments_from(arguments, kTestPlace + 1);
  Items kept;
  for (const Value& item : elements_if_any(value)) {
    const Value tested = by_attribute ? follow_path(item, arguments.get(0, "")) : item;
    if ((is_given(test) ? apply_test(test.string(), tested, of_test) : tested.is_true()) == keeps) kept.push_back(item);
  }
  return {std::move(kept), ListKind::generator};
}

Value map_filter(const Value& value, const Arguments& arguments) {
  require(arguments.get(0, "") != Value("map"), "map inside map is not supported");
  Items items = elements_if_any(value);
  for (Value& item : items) {
    if (arguments.positional.empty()) {
      item = follow_path(item, arguments.get(0, "attribute"));
      if (item.is_undefined()) item = arguments.get(0, "default");
    } else {
      item = apply_filter(arguments.positional[0].string(), item, arguments_from(arguments, 1));
    }
  }
  return {std::move(items), ListKind::generator};
}

Value join_filter(const Value& value, const Arguments& arguments) {
  const std::string separator = to_text(arguments.get(0, "d"));
  const Items items = value.elements();
  std::string text;
  for (const Value& item : items) {
    if (&item != items.data()) append(text, separator);
    append(text, to_text(follow_path(item, arguments.get(1, "attribute"))));
  }
  return text;
}

Value sum_filter(const Value& value, const Arguments& arguments) {
  Value sum = arguments.get(1, "start", Index{0});
  for (const Value& item : value.elements())
    sum = calculate("+", sum, follow_path(item, arguments.get(0, "attribute")));
  return sum;
}

Value default_filter(const Value& value, const Arguments& arguments) {
  const bool is_absent = value.is_undefined() || (arguments.get(1, "boolean").is_true() && !value.is_true());
  return is_absent ? arguments.get(0, "default_value", "") : value;
}

// A string, or a number of spaces.
std::string indentation(const Value& width) {
  return (width.is_string() ? width : calculate("*", " ", width)).string();
}

// transformers puts Python's json.dumps() in the place of Jinja's own filter.
Value tojson_filter(const Value& value, const Arguments& arguments) {
  arguments.allow({"ensure_ascii", "indent", "separators", "sort_keys"});
  JsonStyle style;
  style.ensure_ascii = arguments.get(0, "ensure_ascii").is_true();
  style.sort_keys = arguments.get(3, "sort_keys").is_true();
  if (const Value indent = arguments.get(1, "indent"); is_given(indent)) {
    style.indent = indentation(indent);
    style.after_item = ",";
  }
  if (const Value separators = arguments.get(2, "separators"); is_given(separators)) {
    style.after_item = get_item(separators, Index{0}).string();
    style.after_key = get_item(separators, Index{1}).string();
  }
  return to_json_text(value, style);
}

Value indent_filter(const Value& value, const Arguments& arguments) {
  const std::string margin = indentation(arguments.get(0, "width", Index{4}));
  const std::string ended = value.string() + "\n";
  const std::vector<std::string_view> lines = split_lines(ended);
  std::string text = arguments.get(1, "first").is_true() ? margin : "";
  for (const std::string_view& line : lines) {
    if (&line != lines.data())
      append(text, line.empty() && !arguments.get(2, "blank").is_true() ? "\n" : "\n" + margin);
    append(text, line);
  }
  return text;
}

std::optional<double> number_in(const Value& value) {
  if (value.is_undefined()) value.refuse("a number");
  if (value.is_string()) return parsed_number<double>(strip(to_text(value)));
  return value.is_number() ? std::optional(value.number()) : std::nullopt;
}

Value int_filter(const Value& value, const Arguments& arguments) {
  arguments.allow({"default"});
  if (value.is_integer()) return value.integer();
  const std::optional<double> number = number_in(value);
  return number && std::abs(*number) < 0x1p63 ? Value(static_cast<Index>(*number))
                                              : arguments.get(0, "default", Index{0});
}

Value float_filter(const Value& value, const Arguments& arguments) {
  const std::optional<double> number = number_in(value);
  return number ? Value(*number) : arguments.get(0, "default", 0.0);
}

Value trim_filter(const Value& value, const Arguments& arguments) {
  return find_method(to_text(value), "strip").value_or(Value()).call(arguments);
}

Value replace_filter(const Value& value, const Arguments& arguments) {
  const Value most = arguments.get(2, "count");
  return replace_parts(to_text(value), to_text(arguments.get(0, "old")), to_text(arguments.get(1, "new")),
                       is_given(most) ? most.integer() : -1);
}

Value reverse_filter(const Value& value, const Arguments& /*arguments*/) {
  return get_slice(value.is_string() ? value : Value(value.elements()), Value::none(), Value::none(), Index{-1});
}

Value items_filter(const Value& value, const Arguments& /*arguments*/) {
  return {value.is_undefined() ? Items() : pairs_of(value).items(), ListKind::generator};
}

template <Index place>
Value end_filter(const Value& value, const Arguments& /*arguments*/) {
  return get_item(value.is_list() || value.is_string() ? value : Value(value.elements()), place);
}

Value length_filter(const Value& value, const Arguments& /*arguments*/) { return value.length(); }

Value string_filter(const Value& value, const Arguments& /*arguments*/) {
  return value.is_string() ? value : Value(to_text(value));
}

}  // namespace

Value apply_filter(std::string_view name, const Value& value, const Arguments& arguments) {
  static const std::map<std::string_view, Filter> filters = {
      {"abs", [](const Value& it, const Arguments&) { return it.number() < 0 ? calculate("-", Index{0}, it) : it; }},
      {"capitalize", [](const Value& it, const Arguments&) { return Value(capitalized(to_text(it))); }},
      {"count", length_filter},
      {"d", default_filter},
      {"default", default_filter},
      {"dictsort", dictsort_filter},
      {"first", end_filter<0>},
      {"float", float_filter},
      {"indent", indent_filter},
      {"int", int_filter},
      {"items", items_filter},
      {"join", join_filter},
      {"last", end_filter<-1>},
      {"length", length_filter},
      {"list", [](const Value& it, const Arguments&) { return Value(it.elements()); }},
      {"lower", [](const Value& it, const Arguments&) { return Value(lower_case(to_text(it))); }},
      {"map", map_filter},
      {"max", extreme_filter<true>},
      {"min", extreme_filter<false>},
      {"reject", select_filter<false, false>},
      {"rejectattr", select_filter<false, true>},
      {"replace", replace_filter},
      {"reverse", reverse_filter},
      {"safe", string_filter},
      {"select", select_filter<true, false>},
      {"selectattr", select_filter<true, true>},
      {"sort", sort_filter},
      {"string", string_filter},
      {"sum", sum_filter},
      {"title", [](const Value& it, const Arguments&) { return Value(title_case(to_text(it), "- \t\r\n({[<")); }},
      {"tojson", tojson_filter},
      {"trim", trim_filter},
      {"unique", unique_filter},
      {"upper", [](const Value& it, const Arguments&) { return Value(upper_case(to_text(it))); }}};
  const auto found = filters.find(name);
  require(found != filters.end(), "the filter '{:.60}' is not supported", name);
  return found->second(value, arguments);
}

}  // namespace spantrain::jinja
