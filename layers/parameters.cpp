#include "layers/parameters.h"

namespace spantrain {
namespace {

// Each parameter starts on a cache line.
constexpr Index kAlignment = 16;

Tensor as_matrix(const Tensor& flat, const Parameter& parameter) {
  const Index rows = parameter.shape.size() > 1 ? parameter.shape.front() : 1;
  return flat.slice_columns(parameter.place).reshaped(rows, parameter.place.size() / rows);
}

}  // namespace

void Parameter::initialise(std::uint64_t seed) const {
  if (variable.value.device() == Device::rehearsal) return;
  Random random(seed, name);
  std::vector<float> values(place.size());
  for (Index i = 0; i < place.size(); ++i) values[i] = static_cast<float>(initialiser(random, i));
  variable.value.upload(values);
}

Parameter& ParameterGroup::add(const std::string& name, std::vector<Index> shape, Initialiser initialiser) {
  Index count = 1;
  for (const Index size : shape) count = checked_product(count, size);
  const Range place{size_, size_ + count};
  size_ = round_up(place.end, kAlignment);
  parameters_.push_back({prefix_ + name, std::move(shape), place, std::move(initialiser), {}});
  return parameters_.back();
}

void ParameterGroup::allocate(Device device) {
  values_ = Tensor::zeros(1, size_, DType::fp32, device, Purpose::weights);
  for (Parameter& parameter : parameters_) parameter.variable.value = as_matrix(values_, parameter);
}

void ParameterGroup::allocate_gradients() {
  if (gradients_.defined()) return;
  gradients_ = Tensor::zeros(1, size_, DType::fp32, values_.device(), Purpose::gradients);
  for (Parameter& parameter : parameters_)
    parameter.variable.gradient = Gradient::into(as_matrix(gradients_, parameter));
}

}  // namespace spantrain
