#include "layers/parameters.h"

#include <algorithm>
#include <utility>

#include "kernels/threads.h"

namespace spantrain::inline layers {
namespace {

// Parameters, and ranks' parts, start on a cache line of fp32.
constexpr Index kAlignedElements = 16;

Tensor as_matrix(const Tensor& flat, const Parameter& parameter) {
  const Index rows = parameter.shape.size() > 1 ? parameter.shape.front() : 1;
  return flat.slice_columns(parameter.place).reshaped(rows, parameter.size() / rows);
}

// Hands out adjacent columns.
Tensor take_columns(const Tensor& flat, Range& taken, Index count) {
  taken = {taken.end, taken.end + count};
  return flat.slice_columns(taken);
}

// A FlatParam without parameters, of the kind that `parameter` belongs in.
FlatParam flat_param_for(const Parameter& parameter, DType precision, const ParallelConfig& parallel) {
  FlatParam flat;
  if (parameter.role == ParameterRole::matrix || parameter.role == ParameterRole::search) flat.dtype = precision;
  flat.trains = !parameter.frozen;
  // Every rank changes a buffer by the same rule, and what is frozen has no optimizer state.
  const bool stays_whole = parallel.ranks == 1 || parameter.role == ParameterRole::buffer ||
                           (parameter.frozen && parallel.sharding != Sharding::full);
  flat.sharding = stays_whole ? Sharding::none : parallel.sharding;
  return flat;
}

void load_kept(const Parameter& parameter, std::span<const float> values) {
  parameter.kept.values.upload(values);
  if (parameter.master.dtype() == parameter.kept.values.dtype()) return;
  parameter.master.upload(values.subspan(parameter.owned.begin - parameter.kept.range.begin, parameter.owned.size()));
}

}  // namespace

void Parameter::load(std::span<const float> values) const {
  ensure(std::ssize(values) == size(), "cannot fill {}, of {} elements, with {}", name, size(), values.size());
  load_kept(*this, values.subspan(kept.range.begin, kept.range.size()));
}

std::vector<float> Parameter::starting_values(std::uint64_t seed, Range elements) const {
  constexpr Index kStream = Index{1} << 18;  // elements drawn from one stream of random numbers
  std::vector<float> values(elements.size());
  const Index first_stream = elements.begin / kStream;
  kernels::parallel_for(ceil_div(elements.end, kStream) - first_stream, [&](Index task, int) {
    const Index stream = first_stream + task;
    Random random(seed, name, stream);
    for (Index i = stream * kStream; i < std::min((stream + 1) * kStream, elements.end); ++i) {
      const double value = initialiser(random, i);
      if (i >= elements.begin) values[i - elements.begin] = static_cast<float>(value);
    }
  });
  return values;
}

void Parameter::initialise(std::uint64_t seed) const {
  if (master.device() != Device::meta) load_kept(*this, starting_values(seed, kept.range));
}

bool ParameterGroup::is_frozen(const std::string& name, ParameterRole role) const {
  if (role == ParameterRole::search || role == ParameterRole::adapter) return false;
  const bool under_lora = tuning_.lora.rank > 0 && !any_matches(tuning_.lora.also_train, name);
  return role == ParameterRole::buffer || under_lora || any_matches(tuning_.frozen, name);
}

Parameter& ParameterGroup::add(const std::string& name, std::vector<Index> shape, Initialiser initialiser,
                               ParameterRole role) {
  Parameter& parameter = parameters_.emplace_back();
  parameter.name = prefix_ + name;
  parameter.shape = std::move(shape);
  parameter.role = role;
  parameter.initialiser = std::move(initialiser);
  parameter.frozen = is_frozen(parameter.name, role);
  parameter.trained = !parameter.frozen;
  return parameter;
}

void ParameterGroup::lay_out(const ParallelConfig& parallel) {
  bool has_search_query = false;
  for (Parameter& parameter : parameters_) {
    const FlatParam kind = flat_param_for(parameter, tuning_.precision, parallel);
    auto flat = std::ranges::find_if(flat_params_, [&](const FlatParam& other) {
      return other.dtype == kind.dtype && other.trains == kind.trains && other.sharding == kind.sharding;
    });
    // The search projection of each later level gets its own FlatParam, so that reserving it moves no other weight and
    // changes no sum.
    if (parameter.role == ParameterRole::search && std::exchange(has_search_query, true)) flat = flat_params_.end();
    if (flat == flat_params_.end()) flat = flat_params_.insert(flat, kind);
    parameter.flat_param = flat - flat_params_.begin();
    parameter.place = {flat->size, checked_product(flat->size + parameter.size(), 1)};
    flat->size = round_up(parameter.place.end, kAlignedElements);
  }
  for (FlatParam& flat : flat_params_) {
    const Index share = round_up(ceil_div(flat.size, parallel.ranks), kAlignedElements);
    flat.size = share * parallel.ranks;
    flat.part = {share * parallel.rank, share * (parallel.rank + 1)};
  }
}

void ParameterGroup::allocate(Device device, const ParallelConfig& parallel) {
  lay_out(parallel);
  Index size = 0;
  for (const FlatParam& flat : flat_params_) size += flat.trained_size();
  values_ = Tensor::zeros(1, size, DType::fp32, device, Purpose::weights);
  Range taken;
  for (FlatParam& flat : flat_params_) flat.allocate(take_columns(values_, taken, flat.trained_size()));

  for (Parameter& parameter : parameters_) {
    const FlatParam& flat = flat_params_[parameter.flat_param];
    const Shard owned = flat.masters.of(parameter.place);
    parameter.variable.value = as_matrix(flat.weights, parameter);
    parameter.kept = flat.kept_weights.of(parameter.place);
    parameter.sharded = flat.sharding != Sharding::none;
    parameter.owned = owned.range;
    parameter.master = parameter.sharded ? owned.values : as_matrix(flat.masters.values, parameter);
  }
}

void ParameterGroup::allocate_gradients() {
  if (gradients_.defined()) return;
  Index size = 0;
  for (const FlatParam& flat : flat_params_) size += flat.trains ? flat.kept().size() : 0;
  gradients_ = Tensor::zeros(1, size, DType::fp32, values_.device(), Purpose::gradients);
  Range taken;
  for (FlatParam& flat : flat_params_) {
    if (flat.trains) flat.allocate_gradients(take_columns(gradients_, taken, flat.kept().size()));
  }

  for (Parameter& parameter : parameters_) {
    if (parameter.frozen) continue;
    const FlatParam& flat = flat_params_[parameter.flat_param];
    parameter.variable.gradient = Gradient::into(as_matrix(flat.gradients, parameter));
    parameter.owned_gradient = flat.kept_gradients.of(parameter.place).of(parameter.owned).values;
  }
}

}  // namespace spantrain::inline layers
