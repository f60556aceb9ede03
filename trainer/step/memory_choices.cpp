#include "trainer/step/memory_choices.h"

#include <algorithm>

namespace spantrain::inline step {
namespace {

// The chunk sizes that `auto` tries, by halving. Every pass reads all weights, so activation checkpointing comes before
// the small ones.
constexpr Range kChunkSizes[] = {{2048, 32768}, {256, 1024}};
// `auto` leaves a rank at least this many tokens of a sequence.
constexpr Index kLeastShare = 512;

// The sizes above 1 that `auto` may give a group, rising.
std::vector<int> group_sizes(const Stage& stage, int ranks) {
  std::vector<int> sizes;
  for (int size = 2; size <= ranks && stage.length / size >= kLeastShare && !stage.context_parallel; ++size) {
    if (ranks % size == 0) sizes.push_back(size);
  }
  return sizes;
}

// A stage that fits undivided keeps its rounding, even if that leaves ranks idle.
int usual_group_size(const Stage& stage, int ranks) {
  if (stage.context_parallel) return static_cast<int>(*stage.context_parallel);
  return stage.chunk.value_or(0) > 0 ? group_size_for_idle_ranks(stage, ranks) : 1;
}

std::vector<bool> recompute_choices(const Recipe& recipe) {
  if (recipe.recompute == Recompute::automatic) return {false, true};
  return {recipe.recompute == Recompute::on};
}

void add_choices(std::vector<MemoryChoice>& choices, const Recipe& recipe, const Stage& stage, int group_size) {
  for (const bool recompute : recompute_choices(recipe))
    choices.push_back({recompute, {stage.chunk.value_or(0), group_size, recipe.offload}});
}

void add_chunked_choices(std::vector<MemoryChoice>& choices, const Recipe& recipe, const Stage& stage, int ranks,
                         int group_size, Range sizes) {
  const Index rows = group_size > 1 ? stage.length / group_size : stage.length * largest_micro_batch(stage, ranks, {});
  for (const bool recompute : recompute_choices(recipe)) {
    for (Index chunk = sizes.end; chunk >= sizes.begin; chunk /= 2) {
      if (chunk < rows) choices.push_back({recompute, {chunk, group_size, recipe.offload}});
    }
  }
}

}  // namespace

std::vector<MemoryChoice> usual_choices(const Recipe& recipe, Index stage, int ranks) {
  const Stage& settings = recipe.stages[stage];
  require(
      ranks % settings.context_parallel.value_or(1) == 0,
      "{} has context_parallel: {}, which does not divide the number of ranks, {}; use a multiple of it (mpirun -n, "
      "or plan --ranks), or set context_parallel to auto",
      stage_label(recipe, stage), settings.context_parallel.value_or(1), ranks);
  std::vector<MemoryChoice> choices;
  add_choices(choices, recipe, settings, usual_group_size(settings, ranks));
  return choices;
}

std::vector<MemoryChoice> further_choices(const Recipe& recipe, Index stage, int ranks) {
  const Stage& settings = recipe.stages[stage];
  const int smallest = std::max(usual_group_size(settings, ranks), group_size_for_idle_ranks(settings, ranks));
  int largest = smallest;
  std::vector<MemoryChoice> choices;
  for (const int size : group_sizes(settings, ranks)) {
    if (size >= smallest) add_choices(choices, recipe, settings, largest = size);
  }
  if (settings.chunk) return choices;
  for (const Range sizes : kChunkSizes) {
    add_chunked_choices(choices, recipe, settings, ranks, smallest, sizes);
    // A larger group makes fewer chunks, and so fewer of Mamba's states to keep.
    if (largest > smallest) add_chunked_choices(choices, recipe, settings, ranks, largest, sizes);
  }
  return choices;
}

int group_size_for_idle_ranks(const Stage& stage, int ranks) {
  if (stage.batch >= ranks) return 1;
  const auto work = [&](int size) { return round_up(stage.batch, ranks / size); };
  int best = 1;
  for (const int size : group_sizes(stage, ranks)) best = work(size) < work(best) ? size : best;
  return best;
}

Index largest_micro_batch(const Stage& stage, int ranks, const SequenceSplit& split) {
  return std::min(stage.micro_batch, ceil_div(stage.batch, ranks / split.context_parallel));
}

}  // namespace spantrain::inline step
