#include "checkpoints/adapters.h"

#include "kernels/linear/linear.h"

namespace spantrain::inline checkpoints {
namespace {

constexpr std::string_view kDown = ".lora_A.weight";
constexpr std::string_view kUp = ".lora_B.weight";

struct Adapter {
  StoredTensor a;  // [rank, in]
  StoredTensor b;  // [out, rank]
};

// By the name of the weight that each belongs to.
std::map<std::string, Adapter> adapters_of(const StoredModel& model) {
  std::map<std::string, Adapter> adapters;
  for (const StoredTensor& tensor : model.weights) {
    if (!is_adapter(tensor.name)) continue;
    Adapter& adapter = adapters[tensor.name.substr(0, tensor.name.size() - kDown.size()) + ".weight"];
    (tensor.name.ends_with(kDown) ? adapter.a : adapter.b) = tensor;
  }
  return adapters;
}

bool fits(const Adapter& adapter, const StoredTensor& weight) {
  const std::vector<Index>& a = adapter.a.shape;
  return weight.shape.size() == 2 && a.size() == 2 && a[0] > 0 && a[1] == weight.shape[1] &&
         adapter.b.shape == std::vector{weight.shape[0], a[0]};
}

View matrix(std::vector<float>& values, const std::vector<Index>& shape) {
  return {reinterpret_cast<std::byte*>(values.data()), shape[0], shape[1], shape[1]};
}

std::vector<float> merged_values(const StoredTensor& weight, const Adapter& adapter, float scale) {
  std::vector<float> sum = weight.values();
  std::vector<float> a = adapter.a.values();
  std::vector<float> b = adapter.b.values();
  for (float& value : a) value *= scale;
  // This kernel is the plain product: sum += b a.
  kernels::linear_backward_input(matrix(b, adapter.b.shape), matrix(a, adapter.a.shape), matrix(sum, weight.shape),
                                 true);
  return sum;
}

}  // namespace

bool is_adapter(std::string_view name) { return name.ends_with(kDown) || name.ends_with(kUp); }

void check_adapters(const StoredModel& model) {
  std::map<std::string, Adapter> unmatched = adapters_of(model);
  for (const StoredTensor& weight : model.weights) {
    const auto match = unmatched.find(weight.name);
    if (match != unmatched.end() && fits(match->second, weight)) unmatched.erase(match);
  }
  if (unmatched.empty()) return;
  throw InputError(
      "{}: the adapter of {} is incomplete, or does not fit that weight; it needs both lora_A [rank, in] and lora_B "
      "[out, rank]",
      model.path.string(), unmatched.begin()->first);
}

StoredModel merged(StoredModel model) {
  const std::map<std::string, Adapter> adapters = adapters_of(model);
  std::erase_if(model.weights, [](const StoredTensor& tensor) { return is_adapter(tensor.name); });
  for (StoredTensor& weight : model.weights) {
    const auto match = adapters.find(weight.name);
    if (match == adapters.end()) continue;
    weight.read = [weight, adapter = match->second, scale = static_cast<float>(model.lora_scale)] {
      return merged_values(weight, adapter, scale);
    };
    weight.mapped.reset();
  }
  model.lora_scale = 0;
  model.extras.base.entries.clear();
  return model;
}

}  // namespace spantrain::inline checkpoints
