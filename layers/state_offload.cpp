#include "layers/state_offload.h"

#include <algorithm>
#include <utility>

namespace spantrain::inline layers {

StateOffload::StateOffload(const ModelConfig& config, std::span<MixerState> states, const SequenceChunk& chunk)
    : states_(states), chunk_(chunk) {
  for (Index layer = 0; layer < std::ssize(states); ++layer) {
    const MixerKind kind = config.layers[layer].kind;
    if (kind == MixerKind::mamba || kind == MixerKind::attention) units_.push_back({layer});
  }
}

void StateOffload::leave_layer(Tape& tape, Index layer) {
  tape.record([this, layer] { visit(layer, true); });
}

void StateOffload::finish_pass() {
  finish_storing();
  if (current_ != nullptr) start_storing(*std::exchange(current_, nullptr));
  finish_storing();
  // A pass that stops early may have fetched a layer that it never reached.
  for (Unit& unit : units_) {
    if (!unit.has_values) continue;
    storing_ = &unit;
    finish_storing();
  }
}

void StateOffload::visit(Index layer, bool backward) {
  const Index number = std::ranges::find(units_, layer, &Unit::layer) - units_.begin();
  if (number == std::ssize(units_)) return;
  Unit& unit = units_[number];
  finish_storing();
  fetch(unit, backward);
  unit.copies.clear();
  if (Unit* before = std::exchange(current_, &unit); before != nullptr && before != &unit) start_storing(*before);
  const Index next = backward ? number - 1 : number + 1;
  if (next >= 0 && next < std::ssize(units_)) fetch(units_[next], backward);
}

// A chunk needs no row that only a later chunk has written.
void StateOffload::fetch(Unit& unit, bool with_gradients) {
  const auto bring = [&](const Tensor& tensor, Index rows) {
    tensor.allocate();
    unit.copies.push_back(kernels::copy_in_background(on_host(tensor, {0, rows}), tensor.slice_rows({0, rows})));
  };
  for (const auto& [name, state] : states_[unit.layer].carried) {
    const CarriedState::ChunkRows& latest = std::prev(state.rows_of_chunk.upper_bound(chunk_.number))->second;
    if (!unit.has_values) bring(state.values, latest.values.end);
    if (with_gradients && !unit.has_gradients && state.gradient.defined()) bring(state.gradient, latest.gradient.end);
  }
  unit.has_values = true;
  unit.has_gradients = unit.has_gradients || with_gradients;
}

void StateOffload::start_storing(Unit& unit) {
  const auto store = [&](const Tensor& tensor, Range rows) {
    unit.copies.push_back(kernels::copy_in_background(tensor.slice_rows(rows), on_host(tensor, rows)));
  };
  for (const auto& [name, state] : states_[unit.layer].carried) {
    const CarriedState::ChunkRows& rows = std::prev(state.rows_of_chunk.upper_bound(chunk_.number))->second;
    store(state.values, rows.values);
    if (!state.gradient.defined()) continue;
    on_host(state.gradient, {});  // a new gradient is zeros on both sides
    if (unit.has_gradients) store(state.gradient, {0, rows.gradient.end});
  }
  storing_ = &unit;
}

void StateOffload::finish_storing() {
  if (storing_ == nullptr) return;
  Unit& unit = *std::exchange(storing_, nullptr);
  unit.copies.clear();
  for (const auto& [name, state] : states_[unit.layer].carried) {
    state.values.release();
    if (state.gradient.defined()) state.gradient.release();
  }
  unit.has_values = unit.has_gradients = false;
}

View StateOffload::on_host(const Tensor& tensor, Range rows) {
  return on_host_.try_emplace(&tensor, tensor.layout()).first->second.view().slice_rows(rows);
}

}  // namespace spantrain::inline layers
