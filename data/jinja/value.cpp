#include "data/jinja/value.h"

#include <algorithm>

#include "core/utf8.h"
#include "data/jinja/budget.h"
#include "data/jinja/strings.h"

namespace spantrain::jinja {
namespace {

// Comparing, printing and destroying a value recurse.
constexpr int kDeepestValue = 128;

// So values form no cycle, and a macro cannot outlive the scope that defines it.
void check_storable(const Value& member) {
  require(!member.is_namespace() && !member.is_function(), "a {} inside a list, dict or namespace is not supported",
          member.type_name());
}

bool same_entries(const Value& left, const Value& right) {
  return left.entries().size() == right.entries().size() && std::ranges::all_of(left.entries(), [&](const auto& entry) {
           const Value* other = right.find(entry.first);
           return other != nullptr && *other == entry.second;
         });
}

}  // namespace

Value::Value(std::string text) {
  Budget::check_size(text.size());
  Budget::spend_bytes(text.size());
  data_ = std::make_shared<const std::string>(std::move(text));
}

Value::Value(Items items, ListKind kind) : list_kind_(kind) {
  Budget::spend_steps(std::ssize(items));
  for (const Value& item : items) note_member(item);
  data_ = std::make_shared<const Items>(std::move(items));
}

Value::Value(Entries entries) {
  Budget::spend_steps(std::ssize(entries));
  for (const auto& [key, value] : entries) {
    note_member(key);
    note_member(value);
  }
  data_ = std::make_shared<const Entries>(std::move(entries));
}

void Value::note_member(const Value& member) {
  check_storable(member);
  require(member.depth_ < kDeepestValue, "a value is nested more than {} deep", kDeepestValue);
  depth_ = std::max<std::uint8_t>(depth_, member.depth_ + 1);
}

Value Value::none() {
  Value value;
  value.data_ = nullptr;
  return value;
}

Value Value::undefined(std::string_view name) {
  Value value;
  value.data_ = Undefined{std::make_shared<const std::string>(name.substr(0, 60))};
  return value;
}

Value Value::function(Function call) {
  Value value;
  value.data_ = std::make_shared<const Function>(std::move(call));
  return value;
}

Value Value::new_namespace(const Entries& entries) {
  Value value;
  value.data_ = std::make_shared<Entries>();
  for (const auto& [key, member] : entries) value.set_in_namespace(key, member);
  return value;
}

bool Value::is_true() const {
  if (is_number()) return number() != 0;
  if (is_string()) return !string().empty();
  if (is_list()) return list_kind_ == ListKind::generator || !items().empty();
  if (is_dict()) return !entries().empty();
  return is_namespace() || is_function();
}

Index Value::integer() const {
  if (!is_integer()) refuse("a whole number");
  return is_bool() ? static_cast<Index>(std::get<bool>(data_)) : std::get<Index>(data_);
}

double Value::number() const {
  if (!is_number()) refuse("a number");
  return is_float() ? std::get<double>(data_) : static_cast<double>(integer());
}

const std::string& Value::string() const {
  if (!is_string()) refuse("a string");
  return *std::get<Text>(data_);
}

const Items& Value::items() const {
  if (!is_list()) refuse("a list");
  return *std::get<List>(data_);
}

const Entries& Value::entries() const {
  if (is_namespace()) return *std::get<Namespace>(data_);
  if (!is_dict()) refuse("a dict");
  return *std::get<Dict>(data_);
}

const Value* Value::find(const Value& key) const {
  for (const auto& [known, value] : entries()) {
    if (known == key) return &value;
  }
  return nullptr;
}

Value Value::call(const Arguments& arguments) const {
  if (!is_function()) refuse("a function that is supported");
  return (*std::get<Callable>(data_))(arguments);
}

void Value::set_in_namespace(const Value& key, Value value) const {
  if (!is_namespace()) refuse("a namespace");
  check_storable(value);
  set_entry(*std::get<Namespace>(data_), key, std::move(value));
}

Items Value::elements() const {
  Budget::spend_steps(length());
  if (is_list()) return items();
  Items visited;
  if (is_dict()) {
    for (const auto& entry : entries()) visited.push_back(entry.first);
  } else if (is_string()) {
    for (const std::string_view character : characters(string())) visited.emplace_back(character);
  }
  return visited;
}

Index Value::length() const {
  if (is_undefined()) return 0;
  if (is_list()) return std::ssize(items());
  if (is_dict()) return std::ssize(entries());
  if (!is_string()) refuse("a list, a dict or a string");
  Budget::spend_bytes(string().size());
  return std::ranges::count_if(string(), starts_character);
}

std::string_view Value::type_name() const {
  constexpr std::string_view kNames[] = {"undefined", "none", "bool", "int",       "float",
                                         "string",    "list", "dict", "namespace", "function"};
  return kNames[data_.index()];
}

void Value::refuse(std::string_view expected) const {
  const Undefined* absent = std::get_if<Undefined>(&data_);
  if (absent != nullptr && absent->name) throw InputError("'{}' is undefined; expected {}", *absent->name, expected);
  throw InputError("expected {}, but found {}", expected, type_name());
}

bool Value::operator==(const Value& other) const {
  Budget::spend_steps();
  if (is_integer() && other.is_integer()) return integer() == other.integer();
  if (is_number() && other.is_number()) return number() == other.number();
  if (data_.index() != other.data_.index()) return false;
  if (is_string()) {
    if (string().size() == other.string().size()) Budget::spend_bytes(string().size());
    return string() == other.string();
  }
  if (is_list()) return list_kind_ == other.list_kind_ && items() == other.items();
  if (is_dict()) return same_entries(*this, other);
  if (is_namespace()) return &entries() == &other.entries();
  return !is_function();
}

void set_entry(Entries& entries, const Value& key, Value value) {
  for (auto& [known, old] : entries) {
    if (known != key) continue;
    old = std::move(value);
    return;
  }
  entries.emplace_back(key, std::move(value));
}

Value Arguments::get(std::size_t place, std::string_view name, Value fallback) const {
  if (place < positional.size()) return positional[place];
  for (const auto& [known, value] : named) {
    if (known == name) return value;
  }
  return fallback;
}

void Arguments::allow(std::initializer_list<std::string_view> names) const {
  for (const auto& argument : named)
    require(std::ranges::count(names, argument.first) > 0, "the argument '{}' is not supported here", argument.first);
}

}  // namespace spantrain::jinja
