// The traffic between ranks during one pass through a model. Weights arrive a layer ahead of the pass and leave behind
// it; gradients are summed while the backward pass goes on. With one rank, nothing happens.
#pragma once

#include <span>
#include <vector>

#include "kernels/collectives/collectives.h"
#include "layers/parameters.h"

namespace spantrain::inline layers {

class ShardScheduler {
 public:
  // `groups` are in the order of the forward pass. While `accumulating`, whole gradients stay unsummed on their ranks.
  ShardScheduler(std::span<ParameterGroup* const> groups, Tape& tape, bool accumulating = false);
  ~ShardScheduler();
  ShardScheduler(const ShardScheduler&) = delete;
  ShardScheduler& operator=(const ShardScheduler&) = delete;

  // Call it before the ops of each group. It marks the tape, and so hears when the backward pass is done with them.
  void enter_next_group();
  // For a rank that has nothing to compute: all that the others' pass sends and receives.
  void run_idle();

 private:
  struct ShardUnit {
    std::span<const FlatParam> flat_params;
    Index size = 0;                              // elements
    std::vector<kernels::Pending> gathers = {};  // clearing these waits for them
    std::vector<kernels::Pending> sums = {};
    bool has_weights = false;  // those of fully sharded FlatParams, or they are on their way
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

// After an update of sharded masters: gives every rank all the new weights, and clears the gradients.
void share_updates(std::span<ParameterGroup* const> groups);

}  // namespace spantrain::inline layers
