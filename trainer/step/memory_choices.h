// The ways to run a stage that trade time for memory, in the order in which a plan tries them.
#pragma once

#include <vector>

#include "config/recipe.h"
#include "layers/batch.h"

namespace spantrain::inline step {

struct MemoryChoice {
  bool recompute = false;
  SequenceSplit split;
};

// The choices that divide a sequence no further than the recipe asks. Throws if context_parallel does not suit the
// number of ranks.
std::vector<MemoryChoice> usual_choices(const Recipe& recipe, Index stage, int ranks);

// The choices that `auto` allows if none of those fits: more ranks for a sequence, and then chunks.
std::vector<MemoryChoice> further_choices(const Recipe& recipe, Index stage, int ranks);

// If the stage has fewer sequences than there are ranks: the smallest group that `auto` allows and that leaves a rank
// the least work. Otherwise 1.
int group_size_for_idle_ranks(const Stage& stage, int ranks);

// Of the first rank, which has the most sequences.
Index largest_micro_batch(const Stage& stage, int ranks, const SequenceSplit& split);

}  // namespace spantrain::inline step
