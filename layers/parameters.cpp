#include "layers/parameters.h"

#include "kernels/elementwise/elementwise.h"
#include "kernels/threads.h"

namespace spantrain {
namespace {

Tensor as_matrix(const Tensor& flat, Range place, const Parameter& parameter) {
  const Index rows = parameter.shape.size() > 1 ? parameter.shape.front() : 1;
  return flat.slice_columns(place).reshaped(rows, place.size() / rows);
}

// Gives a flat buffer to the parameters that `belongs` picks, and shows each its part.
template <class Belongs, class Assign>
Tensor lay_out(std::deque<Parameter>& parameters, DType dtype, Device device, Belongs belongs, Assign assign) {
  const Index cache_line = 64 / size_of(dtype);
  std::vector<std::pair<Parameter*, Range>> places;
  Index size = 0;
  for (Parameter& parameter : parameters) {
    if (!belongs(parameter)) continue;
    places.push_back({&parameter, {size, size + parameter.size()}});
    size = round_up(checked_product(size + parameter.size(), 1), cache_line);
  }
  Tensor flat = Tensor::zeros(1, size, dtype, device, Purpose::weights);
  for (const auto& [parameter, place] : places) assign(*parameter, place, as_matrix(flat, place, *parameter));
  return flat;
}

}  // namespace

Index Parameter::size() const {
  Index count = 1;
  for (const Index extent : shape) count = checked_product(count, extent);
  return count;
}

void Parameter::load(std::span<const float> values) const {
  master.upload(values);
  if (master.dtype() != variable.value.dtype()) kernels::copy(master, variable.value);
}

void Parameter::initialise(std::uint64_t seed) const {
  if (master.device() == Device::rehearsal) return;
  constexpr Index kStream = Index{1} << 18;  // elements drawn from one stream of random numbers
  std::vector<float> values(size());
  kernels::parallel_for(ceil_div(size(), kStream), [&](Index stream, int) {
    Random random(seed, name, stream);
    const Index end = std::min((stream + 1) * kStream, std::ssize(values));
    for (Index i = stream * kStream; i < end; ++i) values[i] = static_cast<float>(initialiser(random, i));
  });
  load(values);
}

bool ParameterGroup::is_frozen(const std::string& name, Role role) const {
  if (role == Role::search || role == Role::adapter) return false;
  const bool under_lora = tuning_.lora.rank > 0 && !any_matches(tuning_.lora.also_train, name);
  return role == Role::buffer || under_lora || any_matches(tuning_.frozen, name);
}

Parameter& ParameterGroup::add(const std::string& name, std::vector<Index> shape, Initialiser initialiser, Role role) {
  Parameter& parameter = parameters_.emplace_back();
  parameter.name = prefix_ + name;
  parameter.shape = std::move(shape);
  parameter.role = role;
  parameter.initialiser = std::move(initialiser);
  parameter.frozen = is_frozen(parameter.name, role);
  parameter.trained = !parameter.frozen;
  return parameter;
}

void ParameterGroup::allocate(Device device) {
  const auto is_narrow = [this](const Parameter& p) {
    return tuning_.precision == DType::bf16 && (p.role == Role::matrix || p.role == Role::search);
  };
  values_ = lay_out(
      parameters_, DType::fp32, device, [](const Parameter& p) { return !p.frozen; },
      [](Parameter& p, Range place, const Tensor& part) {
        p.place = place;
        p.master = p.variable.value = part;
      });
  const auto assign = [](Parameter& p, Range, const Tensor& part) {
    p.variable.value = part;
    if (p.frozen) p.master = part;
  };
  lay_out(
      parameters_, DType::fp32, device, [&](const Parameter& p) { return p.frozen && !is_narrow(p); }, assign);
  lay_out(parameters_, DType::bf16, device, is_narrow, assign);
}

void ParameterGroup::allocate_gradients() {
  if (gradients_.defined()) return;
  gradients_ = Tensor::zeros(1, values_.size(), DType::fp32, values_.device(), Purpose::gradients);
  for (Parameter& parameter : parameters_) {
    if (!parameter.frozen)
      parameter.variable.gradient = Gradient::into(as_matrix(gradients_, parameter.place, parameter));
  }
}

}  // namespace spantrain
