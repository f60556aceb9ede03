#include "checkpoints/families/rope_parameters.h"

#include <algorithm>
#include <cmath>

#include "checkpoints/families/config_entry.h"

namespace spantrain::inline checkpoints {
namespace {

using nlohmann::json;

constexpr const char* kRopeTypes[] = {"default", "linear", "llama3", "yarn"};  // in RotaryScaling's order
constexpr const char* kOriginalLength = "original_max_position_embeddings";

// As in transformers, rope_scaling wins unless it is empty.
json rope_table(const json& object) {
  for (const char* key : {"rope_scaling", "rope_parameters"}) {
    const ConfigEntry entry = find_entry(object, key);
    if (!entry || entry.value().empty()) continue;
    entry.expect(entry.value().is_object() && !entry.value().contains("full_attention"),
                 "one table of settings for all layers");
    return entry.value();
  }
  return json::object();
}

RotaryScaling read_rope_type(const json& table) {
  const ConfigEntry entry = find_entry(table, "rope_type", "type");
  if (!entry) return RotaryScaling::none;
  const auto* type = std::ranges::find_if(kRopeTypes, [&](const char* name) { return entry.value() == name; });
  entry.expect(type != std::end(kRopeTypes),
               "default, linear, llama3 or yarn: other rotary scalings are not supported");
  return static_cast<RotaryScaling>(type - kRopeTypes);
}

void read_required(const json& table, const char* key, double& field) {
  const ConfigEntry entry = find_entry(table, key);
  require(static_cast<bool>(entry), "the rotary scaling (rope_scaling or rope_parameters) needs a {}", key);
  entry.read(field);
}

double yarn_growth(double factor, double weight) { return factor <= 1 ? 1 : 0.1 * weight * std::log(factor) + 1; }

void read_yarn(const json& table, Index max_positions, RotaryConfig& rotary) {
  const FieldReader read{table};
  // For these keys, transformers takes 0 as absent.
  const auto unless_zero = [&](const char* key, double otherwise) {
    double value = 0;
    read(value, key);
    return value != 0 ? value : otherwise;
  };
  rotary.factor = static_cast<double>(max_positions) / static_cast<double>(rotary.original_length);
  read(rotary.factor, "factor");
  rotary.beta_fast = unless_zero("beta_fast", rotary.beta_fast);
  rotary.beta_slow = unless_zero("beta_slow", rotary.beta_slow);
  read(rotary.truncate, "truncate");
  const double mscale = unless_zero("mscale", 0);
  const double all_dim = unless_zero("mscale_all_dim", 0);
  rotary.attention_factor = mscale != 0 && all_dim != 0
                                ? yarn_growth(rotary.factor, mscale) / yarn_growth(rotary.factor, all_dim)
                                : yarn_growth(rotary.factor, 1);
  read(rotary.attention_factor, "attention_factor");
}

}  // namespace

RotaryConfig read_rope_parameters(const json& object, const RopeDefaults& defaults) {
  const json table = rope_table(object);
  const FieldReader read_outer{object};
  const FieldReader read{table};
  RotaryConfig rotary{.theta = defaults.theta, .share = defaults.share, .scaling = read_rope_type(table)};
  read_outer(rotary.theta, "rope_theta");
  read(rotary.theta, "rope_theta");
  if (defaults.share == 1) {
    for (const json* place : {&object, &table})
      expect_setting(*place, "partial_rotary_factor", "1", "partly rotary heads, in this family,");
  }
  read(rotary.share, "partial_rotary_factor");
  if (rotary.scaling == RotaryScaling::none) return rotary;
  if (rotary.scaling != RotaryScaling::yarn) read_required(table, "factor", rotary.factor);
  if (rotary.scaling == RotaryScaling::linear) return rotary;

  Index max_positions = defaults.max_positions;
  read_outer(max_positions, "max_position_embeddings");
  rotary.original_length = max_positions;
  read(rotary.original_length, kOriginalLength);
  read_outer(rotary.original_length, kOriginalLength);
  if (rotary.scaling == RotaryScaling::yarn) {
    read_yarn(table, max_positions, rotary);
  } else {
    read_required(table, "low_freq_factor", rotary.low_freq_factor);
    read_required(table, "high_freq_factor", rotary.high_freq_factor);
  }
  return rotary;
}

void write_rope_parameters(const RotaryConfig& rotary, const RopeDefaults& defaults, json& object) {
  json table;
  if (rotary.share != defaults.share) table["partial_rotary_factor"] = rotary.share;
  if (rotary.scaling != RotaryScaling::none) table["factor"] = rotary.factor;
  if (rotary.scaling == RotaryScaling::llama3) {
    table.update({{kOriginalLength, rotary.original_length},
                  {"low_freq_factor", rotary.low_freq_factor},
                  {"high_freq_factor", rotary.high_freq_factor}});
  }
  if (rotary.scaling == RotaryScaling::yarn) {
    table.update({{kOriginalLength, rotary.original_length},
                  {"beta_fast", rotary.beta_fast},
                  {"beta_slow", rotary.beta_slow},
                  {"truncate", rotary.truncate},
                  {"attention_factor", rotary.attention_factor}});
  }
  if (!table.is_null()) table["rope_type"] = kRopeTypes[static_cast<int>(rotary.scaling)];
  object.erase("rope_parameters");
  object.erase(kOriginalLength);
  object["rope_theta"] = rotary.theta;
  object["rope_scaling"] = table;
}

}  // namespace spantrain::inline checkpoints
