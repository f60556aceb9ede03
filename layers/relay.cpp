#include "layers/relay.h"

#include "kernels/elementwise/elementwise.h"

namespace spantrain {

void Relay::Station::fetch_weights() {
  if (std::exchange(has_weights, true)) return;
  for (const Block& block : blocks) {
    if (block.sharding != Sharding::full) continue;
    block.weights.occupy();
    kernels::copy(block.kept_weights.values, block.weights.slice_columns(block.part));
    gathers.push_back(kernels::all_gather(block.weights));
  }
}

void Relay::Station::await_weights() {
  fetch_weights();
  gathers.clear();
}

void Relay::Station::drop_weights() {
  gathers.clear();
  for (const Block& block : blocks) {
    if (block.sharding == Sharding::full) block.weights.vacate();
  }
  has_weights = false;
}

// Zeros, so an expert that this rank does not use adds nothing.
void Relay::Station::open_gradients() {
  if (has_gradients) return;
  for (const Block& block : blocks) {
    if (!block.trains || block.sharding != Sharding::full) continue;
    block.gradients.occupy();
    kernels::clear(block.gradients);
    has_gradients = true;
  }
}

void Relay::Station::start_sums(bool accumulating) {
  for (const Block& block : blocks) {
    const bool is_shared = block.trains && block.part.size() < block.size;
    if (!is_shared || (accumulating && block.sharding != Sharding::full)) continue;
    sums.push_back(block.sharding == Sharding::none ? kernels::all_reduce(block.gradients)
                                                    : kernels::reduce_scatter(block.gradients));
  }
}

// Keeps this rank's part of their sum. Gradients that stay whole anyway are not waited for here.
void Relay::Station::drop_gradients() {
  if (!std::exchange(has_gradients, false)) return;
  sums.clear();
  for (const Block& block : blocks) {
    if (!block.trains || block.sharding != Sharding::full) continue;
    kernels::add(block.kept_gradients.values, block.gradients.slice_columns(block.part), block.kept_gradients.values);
    block.gradients.vacate();
  }
}

Relay::Relay(std::span<ParameterGroup* const> groups, Tape& tape, bool accumulating)
    : tape_(tape), accumulating_(accumulating), tied_(groups.back()->tied()) {
  for (const ParameterGroup* group : groups) {
    stations_.push_back({group->blocks()});
    for (const Block& block : group->blocks()) stations_.back().size += block.size;
    model_size_ += stations_.back().size;
  }
}

Relay::~Relay() {
  for (Station& station : stations_) station.drop_weights();
}

// Whether a group and the one before it may be whole together. In a model of a few large layers, that would undo much
// of the sharding.
bool Relay::overlaps_previous(Index group) const {
  return stations_[group - 1].size + stations_[group].size <= model_size_ / 5;
}

void Relay::enter_next_group() {
  const Index group = next_++;
  const bool is_last = next_ == std::ssize(stations_);
  // The backward pass begins in the last group, and needs the one before it next.
  const bool turns = is_last && tape_.recording();
  if (group > 0 && !(turns && overlaps_previous(group))) stations_[group - 1].drop_weights();
  stations_[group].await_weights();
  if (!is_last && overlaps_previous(group + 1)) stations_[group + 1].fetch_weights();
  if (turns) stations_[group].open_gradients();
  if (is_last && tied_) stations_[0].await_weights();
  // A tied embedding's gradients stay whole from here until the backward pass is back at the first group.
  if (turns && tied_) stations_[0].open_gradients();
  tape_.record([this, group] { leave_backwards(group); });
}

// The first group is the embedding, whose backward pass reads no weights.
void Relay::leave_backwards(Index group) {
  stations_[group].drop_weights();
  if (tied_) stations_[0].drop_weights();
  stations_[group].start_sums(accumulating_);
  if (group + 1 < std::ssize(stations_)) stations_[group + 1].drop_gradients();
  if (group == 0) {
    for (Station& station : stations_) station.sums.clear();
    return stations_[0].drop_gradients();
  }
  if (!overlaps_previous(group)) stations_[group].drop_gradients();
  if (group > 1) stations_[group - 1].await_weights();
  if (group > 2 && overlaps_previous(group - 1)) stations_[group - 2].fetch_weights();
  stations_[group - 1].open_gradients();
}

void Relay::run_idle() {
  while (next_ < std::ssize(stations_)) enter_next_group();
  tape_.backward();
}

void share_updates(std::span<ParameterGroup* const> groups) {
  std::vector<kernels::Pending> gathers;
  for (const ParameterGroup* group : groups) {
    for (const Block& block : group->blocks()) {
      if (block.sharding != Sharding::optimizer) continue;
      gathers.push_back(kernels::all_gather(block.weights));
      kernels::clear(block.gradients);
    }
  }
}

}  // namespace spantrain
