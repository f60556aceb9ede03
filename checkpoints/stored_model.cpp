#include "checkpoints/stored_model.h"

#include <algorithm>
#include <utility>

#include "checkpoints/adapters.h"
#include "checkpoints/tensor_names.h"
#include "core/text.h"
#include "layers/attention_settings.h"
#include "layers/model.h"
#include "layers/search.h"

namespace spantrain::inline checkpoints {
namespace {

// Includes search projections that are not `present`.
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

// The name of another matrix of a search projection's mixer.
std::string beside(const std::string& query, const std::string& other) {
  return fmt::format("{}.{}.weight", query.substr(0, query.rfind(".search_proj")), other);
}

// Whether the tensor is a search projection that an earlier stage trained, which the model neither uses nor has room
// for: a further level, or the projection of a pooled search in a model that is dense again.
bool is_left_out(const StoredTensor& tensor, const StoredModel& stored,
                 const std::map<std::string, Parameter*>& parameters) {
  const Index level = search_level(tensor.name);
  const auto first = level == 0 ? parameters.end() : parameters.find(beside(tensor.name, search_query_name(1)));
  if (first == parameters.end()) return false;
  if (level > 1) return !parameters.contains(tensor.name) && first->second->shape == tensor.shape;
  return stored.config.attention.settings.kind == AttentionKind::dense && first->second->shape != tensor.shape;
}

// Adapters are passed over, if the model may have any.
void check_against(const StoredModel& stored, const std::map<std::string, Parameter*>& parameters) {
  std::map<std::string, Parameter*> unmatched = parameters;
  std::erase_if(unmatched, [](const auto& entry) { return is_adapter(entry.first); });
  std::vector<std::string> missing;
  std::vector<std::string> extra;
  std::vector<std::string> misshapen;
  for (const StoredTensor& tensor : stored.weights) {
    if ((stored.lora_scale != 0 && is_adapter(tensor.name)) || is_left_out(tensor, stored, parameters)) continue;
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
  check_adapters(stored);
}

// A search projection that the model gained is stored like its q_proj.
DType export_dtype(const ModelExtras& extras, const std::string& name) {
  auto known = extras.dtypes.find(name);
  if (known == extras.dtypes.end() && is_search_query(name)) {
    known = extras.dtypes.find(beside(name, "q_proj"));
  }
  return known == extras.dtypes.end() ? DType::fp32 : known->second;
}

}  // namespace

StoredTensor stored_from(const Parameter& parameter, const Tensor& owned, DType dtype) {
  StoredTensor tensor{parameter.name, parameter.shape, dtype, [owned] { return owned.download(); }};
  if (parameter.sharded) {
    tensor.read_shard = std::exchange(tensor.read, [name = parameter.name]() -> std::vector<float> {
      throw Error("{} is sharded, and no rank can read it alone", name);
    });
  }
  return tensor;
}

StoredModel stored_from(Model& model, ModelExtras extras) {
  StoredModel stored{.path = {}, .config = model.config(), .extras = std::move(extras), .weights = {}};
  if (model.tuning().lora.rank > 0) stored.lora_scale = model.tuning().lora.scale();
  std::map<std::string, Base::Entry>& in_base = stored.extras.base.entries;
  for (const Parameter* parameter : model.parameters()) {
    const std::string& name = parameter->name;
    if (!parameter->frozen) in_base.erase(name);
    stored.weights.push_back(in_base.contains(name)
                                 ? in_base.at(name).tensor
                                 : stored_from(*parameter, parameter->master, export_dtype(stored.extras, name)));
  }
  return stored;
}

Tuning with_room_for(const StoredModel& stored, Tuning tuning) {
  for (const StoredTensor& tensor : stored.weights)
    tuning.most_search_steps = std::max(tuning.most_search_steps, search_level(tensor.name) + 1);
  return tuning;
}

void check_weights(const StoredModel& stored) {
  Model outline(stored.config, Device::meta);
  check_against(stored, parameters_by_name(outline));
}

void load_weights(const StoredModel& stored, Model& model, std::uint64_t seed) {
  const std::map<std::string, Parameter*> parameters = parameters_by_name(model);
  check_against(stored, parameters);
  std::map<std::string, Parameter*> unloaded = parameters;
  for (const StoredTensor& tensor : stored.weights) {
    if (is_left_out(tensor, stored, parameters)) continue;
    const auto match = unloaded.extract(tensor.name);
    require(!match.empty() && match.mapped()->shape == tensor.shape,
            "{} has the adapter {}, which does not fit these settings of lora and freeze", stored.path.string(),
            tensor.name);
    if (!match.mapped()->kept.range.empty()) match.mapped()->load(tensor.values());
    match.mapped()->present = true;
  }
  for (const auto& [name, parameter] : unloaded) {
    if (parameter->role == ParameterRole::adapter) parameter->initialise(seed);
  }
}

void set_attention(StoredModel& stored, const AttentionSettings& settings, std::uint64_t seed) {
  check_attention(settings, stored.config);
  check_same_search(stored.config.attention.settings, settings);
  const AttentionSettings before = std::exchange(stored.config.attention.settings, settings);
  if (settings.search_levels() == 0 ||
      (before.search_levels() >= settings.search_levels() && before.layers == settings.layers))
    return;
  Model outline(stored.config, Device::meta);
  for (const Parameter* parameter : outline.parameters()) {
    const Index level = search_level(parameter->name);
    if (level == 0 || std::ranges::count(stored.weights, parameter->name, &StoredTensor::name) > 0) continue;
    Parameter query = *parameter;
    query.master = query.variable.value = query.kept.values = {};
    StoredTensor gained{query.name, query.shape, export_dtype(stored.extras, query.name), [query, seed] {
                          return query.starting_values(seed, {0, query.size()});
                        }};
    if (level > 1) {
      const std::string above = beside(query.name, search_query_name(level - 1));
      const auto source = std::ranges::find(stored.weights, above, &StoredTensor::name);
      require(source != stored.weights.end(), "{} lacks the tensor {}", stored.path.string(), above);
      gained.read = [copied = *source] { return copied.values(); };
    }
    stored.weights.push_back(std::move(gained));
  }
}

}  // namespace spantrain::inline checkpoints
