#include "layers/shard_scheduler.h"

#include "kernels/elementwise/elementwise.h"

namespace spantrain::inline layers {

void ShardScheduler::ShardUnit::fetch_weights() {
  if (std::exchange(has_weights, true)) return;
  for (const FlatParam& flat : flat_params) {
    if (flat.sharding != Sharding::full) continue;
    flat.weights.allocate();
    kernels::copy(flat.kept_weights.values, flat.weights.slice_columns(flat.part));
    gathers.push_back(kernels::all_gather(flat.weights));
  }
}

void ShardScheduler::ShardUnit::await_weights() {
  fetch_weights();
  gathers.clear();
}

void ShardScheduler::ShardUnit::drop_weights() {
  gathers.clear();
  for (const FlatParam& flat : flat_params) {
    if (flat.sharding == Sharding::full) flat.weights.release();
  }
  has_weights = false;
}

// The gradients start as zeros, so an expert that this rank does not use adds nothing.
void ShardScheduler::ShardUnit::open_gradients() {
  if (has_gradients) return;
  for (const FlatParam& flat : flat_params) {
    if (!flat.trains || flat.sharding != Sharding::full) continue;
    flat.gradients.allocate();
    kernels::clear(flat.gradients);
    has_gradients = true;
  }
}

void ShardScheduler::ShardUnit::start_sums(bool accumulating) {
  for (const FlatParam& flat : flat_params) {
    const bool is_shared = flat.trains && flat.part.size() < flat.size;
    if (!is_shared || (accumulating && flat.sharding != Sharding::full)) continue;
    sums.push_back(flat.sharding == Sharding::none ? kernels::all_reduce(flat.gradients)
                                                   : kernels::reduce_scatter(flat.gradients));
  }
}

// Keeps this rank's part of the reduced gradients. Gradients that stay whole anyway are not waited for here.
void ShardScheduler::ShardUnit::drop_gradients() {
  if (!std::exchange(has_gradients, false)) return;
  sums.clear();
  for (const FlatParam& flat : flat_params) {
    if (!flat.trains || flat.sharding != Sharding::full) continue;
    kernels::add(flat.kept_gradients.values, flat.gradients.slice_columns(flat.part), flat.kept_gradients.values);
    flat.gradients.release();
  }
}

ShardScheduler::ShardScheduler(std::span<ParameterGroup* const> groups, Tape& tape, bool accumulating)
    : tape_(tape), accumulating_(accumulating), tied_(groups.back()->tied()) {
  for (const ParameterGroup* group : groups) {
    units_.push_back({group->flat_params()});
    for (const FlatParam& flat : group->flat_params()) units_.back().size += flat.size;
    model_size_ += units_.back().size;
  }
}

ShardScheduler::~ShardScheduler() {
  for (ShardUnit& unit : units_) unit.drop_weights();
}

// Whether a group and the one before it may be unsharded at the same time. In a model of a few large layers, that would
// undo much of the sharding.
bool ShardScheduler::overlaps_previous(Index group) const {
  return units_[group - 1].size + units_[group].size <= model_size_ / 5;
}

void ShardScheduler::enter_next_group() {
  const Index group = next_++;
  const bool is_last = next_ == std::ssize(units_);
  // The backward pass begins in the last group, and needs the one before it next.
  const bool turns = is_last && tape_.recording();
  if (group > 0 && !(turns && overlaps_previous(group))) units_[group - 1].drop_weights();
  units_[group].await_weights();
  if (!is_last && overlaps_previous(group + 1)) units_[group + 1].fetch_weights();
  if (turns) units_[group].open_gradients();
  if (is_last && tied_) units_[0].await_weights();
  // A tied embedding's gradients stay whole from here until the backward pass is back at the first group.
  if (turns && tied_) units_[0].open_gradients();
  tape_.record([this, group] { leave_backwards(group); });
}

// The first group is the embedding, whose backward pass reads no weights.
void ShardScheduler::leave_backwards(Index group) {
  units_[group].drop_weights();
  if (tied_) units_[0].drop_weights();
  units_[group].start_sums(accumulating_);
  if (group + 1 < std::ssize(units_)) units_[group + 1].drop_gradients();
  if (group == 0) {
    for (ShardUnit& unit : units_) unit.sums.clear();
    return units_[0].drop_gradients();
  }
  if (!overlaps_previous(group)) units_[group].drop_gradients();
  if (group > 1) units_[group - 1].await_weights();
  if (group > 2 && overlaps_previous(group - 1)) units_[group - 2].fetch_weights();
  units_[group - 1].open_gradients();
}

void ShardScheduler::run_idle() {
  while (next_ < std::ssize(units_)) enter_next_group();
  tape_.backward();
}

void share_updates(std::span<ParameterGroup* const> groups) {
  std::vector<kernels::Pending> gathers;
  for (const ParameterGroup* group : groups) {
    for (const FlatParam& flat : group->flat_params()) {
      if (flat.sharding != Sharding::optimizer) continue;
      gathers.push_back(kernels::all_gather(flat.weights));
      kernels::clear(flat.gradients);
    }
  }
}

}  // namespace spantrain::inline layers
