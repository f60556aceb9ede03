// Checked access to the keys of a config.json.
#pragma once

#include <nlohmann/json.hpp>
#include <string>
#include <vector>

#include "core/index.h"

namespace spantrain::inline checkpoints {

// A key and its value. Null counts as absent.
class ConfigEntry {
 public:
  ConfigEntry(const char* key, const nlohmann::json* value) : key_(key), value_(value) {}

  explicit operator bool() const { return value_ != nullptr; }
  const nlohmann::json& value() const { return *value_; }
  ConfigEntry item(const nlohmann::json& part) const { return {key_, &part}; }

  // Throws an InputError that names the key, shows its value, and says that it must be `what`.
  void expect(bool condition, std::string_view what) const;
  void read(Index& field) const;
  void read(double& field) const;
  void read(bool& field) const;
  // A list of whole numbers, or just one.
  void read(std::vector<Index>& field) const;

 private:
  const char* key_;
  const nlohmann::json* value_;
};

// As in transformers, an alias that starts with "mamba_" wins over its key, and any other loses.
ConfigEntry find_entry(const nlohmann::json& object, const char* key, const char* alias = nullptr);

// A family lists its plain fields once, as calls of visit(field, key) or visit(field, key, alias). These are the
// visitors.
struct FieldReader {
  const nlohmann::json& object;

  // An absent key leaves the field as it is.
  void operator()(auto& field, const char* key, const char* alias = nullptr) const {
    if (const ConfigEntry entry = find_entry(object, key, alias)) entry.read(field);
  }
};

struct FieldWriter {
  nlohmann::json& object;

  void operator()(const auto& field, const char* key, const char* /*alias*/ = nullptr) const { object[key] = field; }
};

struct FieldLister {
  std::vector<std::string>& keys;

  void operator()(const auto& /*field*/, const char* key, const char* alias = nullptr) const {
    keys.emplace_back(key);
    if (alias != nullptr) keys.emplace_back(alias);
  }
};

// Checks a setting that changes the maths and has only one supported `value`, given as JSON. Any other value is
// refused, naming the key. `features` is a plural, such as "dropout layers".
void expect_setting(const nlohmann::json& object, const char* key, const char* value, const char* features);

}  // namespace spantrain::inline checkpoints
