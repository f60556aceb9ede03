#include "data/jinja/printing.h"

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "data/jinja/budget.h"
#include "data/jinja/operators.h"
#include "data/jinja/strings.h"
#include "data/unicode.h"

namespace spantrain::jinja {
namespace {

std::string float_text(double number) {
  const std::string text = fmt::format("{}", number);
  return text.find_first_of(".en") == std::string::npos ? text + ".0" : text;
}

std::string python_escape(char32_t code) {
  const auto number = static_cast<std::uint32_t>(code);
  if (code == '\n') return "\\n";
  if (code == '\r') return "\\r";
  if (code == '\t') return "\\t";
  if (code < 0x100) return fmt::format("\\x{:02x}", number);
  return code < 0x10000 ? fmt::format("\\u{:04x}", number) : fmt::format("\\U{:08x}", number);
}

std::string python_quoted(std::string_view text) {
  const bool needs_double = text.find('\'') != std::string_view::npos && text.find('"') == std::string_view::npos;
  const char quote = needs_double ? '"' : '\'';
  std::string result(1, quote);
  for (const std::string_view character : characters(text)) {
    if (character[0] == quote || character[0] == '\\') result += '\\';
    result += is_printable(code_point(character)) ? std::string(character) : python_escape(code_point(character));
  }
  return result + quote;
}

void write_repr(std::string& out, const Value& value);

void write_repr_of_list(std::string& out, const Value& list) {
  const bool is_tuple = list.list_kind() == ListKind::tuple;
  append(out, is_tuple ? "(" : "[");
  for (const Value& item : list.items()) {
    if (&item != list.items().data()) append(out, ", ");
    write_repr(out, item);
  }
  if (is_tuple && list.items().size() == 1) append(out, ",");
  append(out, is_tuple ? ")" : "]");
}

void write_repr(std::string& out, const Value& value) {
  Budget::spend_steps();
  if (value.is_string()) return append(out, python_quoted(value.string()));
  if (value.is_list()) return write_repr_of_list(out, value);
  if (!value.is_dict()) return append(out, value.is_undefined() ? "Undefined" : to_text(value));
  append(out, "{");
  for (const auto& entry : value.entries()) {
    if (&entry != value.entries().data()) append(out, ", ");
    write_repr(out, entry.first);
    append(out, ": ");
    write_repr(out, entry.second);
  }
  append(out, "}");
}

class JsonWriter {
 public:
  explicit JsonWriter(const JsonStyle& style) : style_(style) {}

  void write(const Value& value) {
    Budget::spend_steps();
    if (value.is_string()) return write_string(value.string());
    if (value.is_list()) return write_members('[', value.items(), ']', [&](const Value& item) { write(item); });
    if (value.is_dict()) return write_dict(value.entries());
    append(out_, scalar(value));
  }
  std::string take() { return std::move(out_); }

 private:
  static std::string scalar(const Value& value) {
    if (value.is_none()) return "null";
    if (value.is_bool()) return value.is_true() ? "true" : "false";
    if (!value.is_number()) value.refuse("a value that JSON can hold");
    if (std::isnan(value.number())) return "NaN";
    if (std::isinf(value.number())) return value.number() > 0 ? "Infinity" : "-Infinity";
    return to_text(value);
  }

  void write_string(const std::string& text) {
    using Json = nlohmann::ordered_json;
    append(out_, Json(text).dump(-1, ' ', style_.ensure_ascii, Json::error_handler_t::replace));
  }

  void write_dict(Entries entries) {
    if (style_.sort_keys) std::ranges::stable_sort(entries, is_less, &Entries::value_type::first);
    write_members('{', entries, '}', [&](const Entries::value_type& entry) {
      write_string(entry.first.is_string() ? entry.first.string() : scalar(entry.first));
      append(out_, style_.after_key);
      write(entry.second);
    });
  }

  template <class Members, class Write>
  void write_members(char open, const Members& members, char close, Write write_member) {
    out_ += open;
    ++level_;
    for (const auto& member : members) {
      if (&member != members.data()) append(out_, style_.after_item);
      break_line();
      write_member(member);
    }
    --level_;
    if (!members.empty()) break_line();
    out_ += close;
  }

  void break_line() {
    if (!style_.indent) return;
    out_ += '\n';
    for (int level = 0; level < level_; ++level) append(out_, *style_.indent);
  }

  const JsonStyle& style_;
  std::string out_;
  int level_ = 0;
};

}  // namespace

std::string to_text(const Value& value) {
  if (value.is_string()) {
    Budget::spend_bytes(value.string().size());
    return value.string();
  }
  if (value.is_undefined()) return "";
  if (value.is_none()) return "None";
  if (value.is_bool()) return value.is_true() ? "True" : "False";
  if (value.is_integer()) return std::to_string(value.integer());
  if (value.is_float()) return float_text(value.number());
  if (!value.is_list() && !value.is_dict()) value.refuse("a value that can be printed");
  std::string text;
  write_repr(text, value);
  return text;
}

std::string to_json_text(const Value& value, const JsonStyle& style) {
  JsonWriter writer(style);
  writer.write(value);
  return writer.take();
}

Value value_of_json(const nlohmann::ordered_json& json) {
  if (json.is_string()) return json.get<std::string>();
  if (json.is_boolean()) return json.get<bool>();
  if (json.is_number_float() || (json.is_number_unsigned() && json.get<Index>() < 0)) return json.get<double>();
  if (json.is_number()) return json.get<Index>();
  if (json.is_array()) {
    Items items;
    for (const auto& item : json) items.push_back(value_of_json(item));
    return items;
  }
  if (!json.is_object()) return Value::none();
  Entries entries;
  for (const auto& item : json.items()) entries.emplace_back(item.key(), value_of_json(item.value()));
  return entries;
}

}  // namespace spantrain::jinja
