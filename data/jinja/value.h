// The values of a template. They behave as Python's do, and only a namespace can change.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <utility>
#include <variant>
#include <vector>

#include "core/index.h"

namespace spantrain::jinja {

class Value;
struct Arguments;
using Items = std::vector<Value>;
using Entries = std::vector<std::pair<Value, Value>>;  // in the order of their insertion
using Function = std::function<Value(const Arguments&)>;

// A generator is what filters such as `select` give: it is true even when it is empty.
enum class ListKind : std::uint8_t { list, tuple, generator };

// Copies are cheap. Asking a value for a type that it does not have is an InputError.
class Value {
 public:
  Value() = default;  // undefined
  Value(bool truth) : data_(truth) {}
  Value(Index number) : data_(number) {}
  Value(double number) : data_(number) {}
  Value(std::string text);
  Value(std::string_view text) : Value(std::string(text)) {}
  Value(const char* text) : Value(std::string(text)) {}
  Value(Items items, ListKind kind = ListKind::list);
  Value(Entries entries);
  static Value none();
  static Value undefined(std::string_view name);  // the name is for messages
  static Value function(Function call);
  static Value new_namespace(const Entries& entries);

  bool is_undefined() const { return std::holds_alternative<Undefined>(data_); }
  bool is_none() const { return std::holds_alternative<std::nullptr_t>(data_); }
  bool is_bool() const { return std::holds_alternative<bool>(data_); }
  bool is_integer() const { return std::holds_alternative<Index>(data_) || is_bool(); }
  bool is_float() const { return std::holds_alternative<double>(data_); }
  bool is_number() const { return is_integer() || is_float(); }
  bool is_string() const { return std::holds_alternative<Text>(data_); }
  bool is_list() const { return std::holds_alternative<List>(data_); }
  bool is_dict() const { return std::holds_alternative<Dict>(data_); }
  bool is_namespace() const { return std::holds_alternative<Namespace>(data_); }
  bool is_function() const { return std::holds_alternative<Callable>(data_); }

  bool is_true() const;
  Index integer() const;
  double number() const;
  const std::string& string() const;
  const Items& items() const;
  ListKind list_kind() const { return list_kind_; }
  const Entries& entries() const;  // of a dict or a namespace
  const Value* find(const Value& key) const;
  Value call(const Arguments& arguments) const;
  void set_in_namespace(const Value& key, Value value) const;

  // What a loop visits: a list's items, a dict's keys, a string's characters, or nothing if it is undefined.
  Items elements() const;
  Index length() const;
  std::string_view type_name() const;
  // Throws an InputError that says what was expected in its place.
  [[noreturn]] void refuse(std::string_view expected) const;

  bool operator==(const Value& other) const;

 private:
  using Text = std::shared_ptr<const std::string>;
  using List = std::shared_ptr<const Items>;
  using Dict = std::shared_ptr<const Entries>;
  using Namespace = std::shared_ptr<Entries>;
  using Callable = std::shared_ptr<const Function>;
  struct Undefined {
    Text name;
  };

  void note_member(const Value& member);

  std::variant<Undefined, std::nullptr_t, bool, Index, double, Text, List, Dict, Namespace, Callable> data_;
  std::uint8_t depth_ = 0;  // of nested lists and dicts
  ListKind list_kind_ = ListKind::list;
};

// Adds an entry, or replaces the value of the one with this key.
void set_entry(Entries& entries, const Value& key, Value value);

struct Arguments {
  Items positional;
  std::vector<std::pair<std::string, Value>> named;

  // The argument in this place or of this name, or else `fallback`.
  Value get(std::size_t place, std::string_view name, Value fallback = {}) const;
  // An InputError if an argument has another name than these.
  void allow(std::initializer_list<std::string_view> names) const;
};

}  // namespace spantrain::jinja
