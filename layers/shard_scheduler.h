// Schedules the collectives of one pass through a model, as FSDP does. Sharded weights are all-gathered a layer ahead
// and freed after use; gradients are reduced while the backward pass continues. With one rank it does nothing.
#pragma once

#include <span>
#include <vector>

#include "kernels/collectives/collectives.h"
#include "layers/parameters.h"

namespace spantrain::inline layers {

class ShardScheduler {
 public:
  // `groups` are in the order of the forward pass. While `accumulating`, unsharded gradients are not reduced, as under
  // DDP's no_sync().
  ShardScheduler(std::span<ParameterGroup* const> groups, Tape& tape, bool accumulating = false);
  ~ShardScheduler();
  ShardScheduler(const ShardScheduler&) = delete;
  ShardScheduler& operator=(const ShardScheduler&) = delete;

  // Call it before the ops of each group. It records a closure on the tape, which runs when the backward pass has
  // finished those ops.
  void enter_next_group();
  // For a rank that has nothing to compute: takes part in every collective of the other ranks' pass.
  void run_idle();

 private:
  struct ShardUnit {
    std::span<const FlatParam> flat_params;
    Index size = 0;                              // elements
    std::vector<kernels::Pending> gathers = {};  // clearing these waits for them
    std::vector<kernels::Pending> sums = {};
    bool has_weights = false;  // fully sharded weights are gathered, or being gathered
    bool has_gradients = false;

    void fetch_weights();
    void await_weights();
    void drop_weights();
    void open_gradients();
    void start_sums(bool accumulating);
    void drop_gradients();
  };

  bool overlaps_previous(Index group) const;
  void leave_backwards(Index group);

  std::vector<ShardUnit> units_;
  Index model_size_ = 0;
  Tape& tape_;
  bool accumulating_;
  bool tied_;  // the last group uses the first one's weights, and adds to their gradients
  Index next_ = 0;
};

// Call after an optimizer step on sharded master copies: gives every rank all the new weights, and clears the
// gradients.
void share_updates(std::span<ParameterGroup* const> groups);

}  // namespace spantrain::inline layers
