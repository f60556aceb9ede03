#include "checkpoints/families/config_entry.h"

#include <cmath>

#include "checkpoints/json_object.h"

namespace spantrain::inline checkpoints {

void ConfigEntry::expect(bool condition, std::string_view what) const {
  if (!condition) throw InputError("{} is {:.80}, and must be {}", key_, value_->dump(-1, ' ', true), what);
}

void ConfigEntry::read(Index& field) const {
  const std::optional<Index> count = as_count(*value_);
  expect(count.has_value(), "a whole number, not below 0");
  field = count.value_or(0);
}

void ConfigEntry::read(double& field) const {
  const bool infinite = *value_ == nlohmann::json{{"__float__", "Infinity"}};
  expect(infinite || value_->is_number(), "a number");
  field = infinite ? HUGE_VAL : value_->get<double>();
}

void ConfigEntry::read(bool& field) const {
  expect(value_->is_boolean(), "true or false");
  field = value_->get<bool>();
}

void ConfigEntry::read(std::vector<Index>& field) const {
  field.clear();
  // Iterating over a number gives that number.
  for (const nlohmann::json& part : *value_) item(part).read(field.emplace_back());
}

ConfigEntry find_entry(const nlohmann::json& object, const char* key, const char* alias) {
  if (alias != nullptr && std::string_view(alias).starts_with("mamba_")) std::swap(key, alias);
  for (const char* name : {key, alias}) {
    if (name != nullptr && object.contains(name) && !object[name].is_null()) return {name, &object[name]};
  }
  return {key, nullptr};
}

void expect_setting(const nlohmann::json& object, const char* key, const char* value, const char* features) {
  const ConfigEntry entry = find_entry(object, key);
  if (!entry) return;
  entry.expect(entry.value() == nlohmann::json::parse(value), fmt::format("{}: {} are not supported", value, features));
}

}  // namespace spantrain::inline checkpoints
