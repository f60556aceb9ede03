#include "trainer/step/optimizer.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <map>

#include "kernels/adamw/adamw.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/trace.h"
#include "layers/shard_scheduler.h"

namespace spantrain::inline step {
namespace {

// Whether this is a matrix inside a layer. That excludes the embedding and the output head, whose rows belong to single
// tokens.
bool is_hidden_matrix(const Parameter& parameter) {
  return (parameter.role == ParameterRole::matrix || parameter.role == ParameterRole::search) &&
         name_matches("layers", parameter.name);
}

}  // namespace

Optimizer::Optimizer(Model& model)
    : model_(model), sum_of_squares_(1, 1, DType::fp32, model.device(), Purpose::optimizer) {
  model.allocate_gradients();
  for (ParameterGroup* group : model.groups()) {
    for (Index flat = 0; flat < std::ssize(group->flat_params()); ++flat) {
      if (group->flat_params()[flat].trains) add_slots(*group, flat);
    }
  }
}

void Optimizer::add_slots(ParameterGroup& group, Index flat_number) {
  const FlatParam& flat = group.flat_params()[flat_number];
  const auto moment = [&] {
    return Shard{flat.owned(), Tensor::zeros(1, flat.owned().size(), DType::fp32, model_.device(), Purpose::optimizer)};
  };
  const Shard first = moment();
  const Shard second = moment();
  gradient_parts_.push_back(flat.kept_gradients.of(flat.part).values);
  for (const Parameter& parameter : group.parameters()) {
    if (parameter.flat_param != flat_number) continue;
    slots_.push_back({&parameter, parameter.master.reshaped(1, parameter.owned.size()), parameter.owned_gradient,
                      first.of(parameter.place).values, second.of(parameter.place).values,
                      flat.dtype == DType::fp32 ? Tensor() : parameter.kept.of(parameter.owned).values,
                      flat.part.size()});
  }
}

// Each expert of a stack is a matrix of its own.
void Optimizer::add_matrices(const Slot& slot, const kernels::AdamWStep& step, std::vector<MuonMatrix>& matrices) {
  const Parameter& parameter = *slot.parameter;
  const Index columns = parameter.shape.back();
  const Index rows = parameter.shape[parameter.shape.size() - 2];
  const auto owner_of = [&](Index element) { return (parameter.place.begin + element) / slot.shard_size; };
  for (Range place{0, rows * columns}; place.end <= parameter.size(); place = {place.end, place.end + place.size()}) {
    const auto part = [&](const Tensor& owned) { return Shard{parameter.owned, owned}.of(place); };
    const Owners in_shards = owner_of(place.begin) == owner_of(place.end - 1) ? Owners::one_rank : Owners::some_ranks;
    matrices.push_back({step, rows, columns, part(slot.weights).range,
                        parameter.sharded ? in_shards : Owners::all_ranks, part(slot.weights).values,
                        part(slot.gradients).values, part(slot.first).values, part(slot.second).values});
  }
}

double Optimizer::sum_of_squares(std::span<const Tensor> tensors) const {
  std::array<float, 1> sum{};
  sum_of_squares_.upload(sum);
  for (const Tensor& tensor : tensors) kernels::add_sum_of_squares(tensor, sum_of_squares_);
  copy_to_host(sum_of_squares_, sum.data());
  return sum[0];
}

double Optimizer::gradient_norm() const {
  double sum = sum_of_squares(gradient_parts_);
  if (model_.parallel().ranks > 1) sum_over_ranks({&sum, 1});
  return std::sqrt(sum);
}

// A finite sum of squares on the device proves the tensor finite. The sum can also overflow on large finite elements,
// so otherwise the host checks each element.
bool Optimizer::is_finite(const Tensor& tensor) const {
  return tensor.size() == 0 || std::isfinite(sum_of_squares({&tensor, 1})) ||
         std::ranges::all_of(tensor.download(), [](float value) { return std::isfinite(value); });
}

void Optimizer::update(const OptimizerRecipe& settings, double lr, double gradient_norm, bool search_only) {
  const Region region("optimizer");
  const double scale = settings.clip > 0 ? std::min(1.0, settings.clip / (gradient_norm + 1e-6)) : 1;
  std::vector<MuonMatrix> by_muon;
  std::vector<const Slot*> to_round;
  std::vector<kernels::AdamWTensors> by_adamw;
  for (Slot& slot : slots_) {
    if (!slot.parameter->present || !slot.parameter->trained) continue;
    if (search_only && slot.parameter->role != ParameterRole::search) continue;
    const kernels::AdamWStep step{.lr = lr,
                                  .beta1 = settings.beta1,
                                  .beta2 = settings.beta2,
                                  .eps = settings.eps,
                                  .weight_decay = slot.parameter->shape.size() > 1 ? settings.weight_decay : 0,
                                  .gradient_scale = scale,
                                  .step = ++slot.updates};
    if (settings.kind == OptimizerKind::muon && is_hidden_matrix(*slot.parameter)) {
      add_matrices(slot, step, by_muon);
      if (slot.rounded.defined() && slot.weights.size() > 0) to_round.push_back(&slot);
    } else if (slot.weights.size() > 0) {
      by_adamw.push_back({step, slot.weights, slot.gradients, slot.first, slot.second, slot.rounded});
    }
  }
  muon_update(by_muon, model_.parallel());
  for (const Slot* slot : to_round) kernels::copy(slot->weights, slot->rounded);
  kernels::adamw_update(by_adamw);
  share_updates(model_.groups());
}

void Optimizer::clear_gradients() {
  for (ParameterGroup* group : model_.groups()) {
    if (group->gradients().defined()) kernels::clear(group->gradients());
  }
}

std::optional<std::string> Optimizer::first_non_finite() const {
  // One finite sum proves all tensors finite, and the host waits for the GPU only once.
  std::vector<Tensor> all;
  for (const Slot& slot : slots_) all.insert(all.end(), {slot.weights, slot.first, slot.second, slot.gradients});
  const bool all_finite = std::isfinite(sum_of_squares(all));
  constexpr std::pair<Tensor Slot::*, const char*> kKinds[] = {{&Slot::weights, "the weights of "},
                                                               {&Slot::first, "the first moment of "},
                                                               {&Slot::second, "the second moment of "},
                                                               {&Slot::gradients, "the gradient of "}};
  const Index slots = std::ssize(slots_);
  const Index tensors = std::ssize(kKinds) * slots;
  Index first = all_finite ? tensors : 0;
  while (first < tensors && is_finite(slots_[first % slots].*kKinds[first / slots].first)) ++first;
  if (model_.parallel().ranks > 1) first = min_over_ranks(first);
  if (first == tensors) return {};
  return kKinds[first / slots].second + slots_[first % slots].parameter->name;
}

std::vector<StoredMoments> Optimizer::moments() const {
  std::vector<StoredMoments> moments;
  for (const Slot& slot : slots_) {
    if (slot.updates == 0) continue;
    moments.push_back(
        {stored_from(*slot.parameter, slot.first), stored_from(*slot.parameter, slot.second), slot.updates});
  }
  return moments;
}

void Optimizer::load_moments(const std::vector<StoredMoments>& moments) {
  std::map<std::string, Slot*> by_name;
  for (Slot& slot : slots_) by_name[slot.parameter->name] = &slot;
  for (const StoredMoments& saved : moments) {
    Slot* slot = by_name[saved.first.name];
    require(slot != nullptr && slot->parameter->shape == saved.first.shape && saved.second.shape == saved.first.shape,
            "the checkpoint's optimizer state for {} fits no parameter of its model", saved.first.name);
    slot->updates = saved.updates;
    const Range owned = slot->parameter->owned;
    if (owned.empty()) continue;
    slot->first.upload(std::span<const float>(saved.first.values()).subspan(owned.begin, owned.size()));
    slot->second.upload(std::span<const float>(saved.second.values()).subspan(owned.begin, owned.size()));
  }
}

}  // namespace spantrain::inline step
