#include "checkpoints/stored_model.h"

#include <algorithm>

#include "core/text.h"
#include "layers/model.h"

namespace spantrain {
namespace {

// Absent search queries included.
std::map<std::string, Parameter*> parameters_by_name(Model& model) {
  std::map<std::string, Parameter*> result;
  for (ParameterGroup* group : model.groups()) {
    for (Parameter& parameter : group->parameters()) result[parameter.name] = &parameter;
  }
  return result;
}

std::string list_some(const char* heading, std::span<const std::string> names) {
  constexpr std::size_t kShown = 6;
  if (names.empty()) return "";
  const std::string more = names.size() > kShown ? fmt::format(" and {} more", names.size() - kShown) : "";
  return fmt::format("\n  {}: {}{}", heading, join(names.first(std::min(kShown, names.size())), ", "), more);
}

void check_against(const StoredModel& stored, std::map<std::string, Parameter*> unmatched) {
  std::vector<std::string> missing;
  std::vector<std::string> extra;
  std::vector<std::string> misshapen;
  for (const StoredTensor& tensor : stored.weights) {
    const auto match = unmatched.extract(tensor.name);
    if (match.empty()) {
      extra.push_back(tensor.name);
    } else if (tensor.shape != match.mapped()->shape) {
      misshapen.push_back(fmt::format("{} is {} and should be {}", tensor.name, format_shape(tensor.shape),
                                      format_shape(match.mapped()->shape)));
    }
  }
  for (const auto& [name, parameter] : unmatched) {
    if (parameter->present) missing.push_back(name);
  }
  const std::string faults = list_some("missing", missing) + list_some("extra", extra) + list_some("shape", misshapen);
  require(faults.empty(), "{}: the tensors do not fit the model's config{}", stored.path.string(), faults);
}

}  // namespace

StoredModel stored_from(Model& model, ModelExtras extras) {
  StoredModel stored{.path = {}, .config = model.config(), .extras = std::move(extras), .weights = {}};
  for (const Parameter* parameter : model.parameters()) {
    const auto known = stored.extras.dtypes.find(parameter->name);
    stored.weights.push_back({parameter->name, parameter->shape,
                              known == stored.extras.dtypes.end() ? DType::fp32 : known->second,
                              [parameter] { return parameter->variable.value.download(); }});
  }
  return stored;
}

void check_weights(const StoredModel& stored) {
  Model outline(stored.config, Device::rehearsal);
  check_against(stored, parameters_by_name(outline));
}

void load_weights(const StoredModel& stored, Model& model) {
  const std::map<std::string, Parameter*> parameters = parameters_by_name(model);
  check_against(stored, parameters);
  for (const StoredTensor& tensor : stored.weights) {
    Parameter& parameter = *parameters.at(tensor.name);
    parameter.variable.value.upload(tensor.values());
    parameter.present = true;
  }
}

}  // namespace spantrain
