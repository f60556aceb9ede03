// Estimates each stage's tokens, FLOPs and memory, before any weight is loaded.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include <map>
#include "config/recipe.h"
#include "data/training_sample.h"
#include "kernels/memory.h"
#include "layers/batch.h"

namespace spantrain::inline step {

struct StagePlan {
  double tokens = 0;
  double flops = 0;  // forward and backward, without what recompute repeats
  bool recompute = false;
  SequenceSplit split;
  MemoryUse memory;  // of the rank that needs most
  bool peak_is_validation = false;
};

struct Plan {
  Index parameters = 0;          // at the end of the run, without adapters or the routers' biases
  Index trained_parameters = 0;  // in the stage that trains the most, with adapters
  Index budget = 0;              // bytes per rank
  int ranks = 1;
  Sharding sharding = Sharding::none;
  std::vector<StagePlan> stages;
  std::optional<ParallelConfig> would_fit;  // if a stage does not: another sharding, or more ranks with the same budget

  bool fits(Index stage) const { return stages[stage].memory.peak <= budget; }
};

// The share of a device's memory that one rank's tensors may take, with so many ranks on the machine.
Index memory_budget(Device device, int local_ranks = world().local_size);

// Makes a dry run of each stage's largest micro-batch on the meta device. `sources` tell how many positions carry loss;
// a null source counts as a typical answer, or as every position if the stage reads a file. Throws if `freeze` or
// `lora` does not suit the model, or leaves a stage nothing to train. Where the recipe says `auto`, it picks the least
// sharding and recomputation that fit. Only if none do, it divides sequences among ranks or into chunks. If that does
// not fit either, it picks whatever needs least memory. `validations` has the rows of each stage that validates, since
// validation may need more memory than a step.
Plan make_plan(const Recipe& recipe, const ModelConfig& config,
               std::span<const std::shared_ptr<const SampleSource>> sources, Index budget, int ranks = 1,
               const std::map<Index, RowCounts>& validations = {});

// Collective. Ranks whose memory differs may have planned differently: this gives all the sharding and the splits that
// suit them all.
void agree_among_ranks(Plan& plan);

// For example "recompute, chunk: 8K". Empty if the stage needs none of these.
std::string describe_choices(const StagePlan& plan);

// A warning, if some stage has fewer sequences than there are ranks, or groups of ranks.
std::optional<std::string> idle_ranks(const Recipe& recipe, const Plan& plan);

// For a stage that does not fit: a message that says what uses the memory, and what to change.
std::string explain_misfit(const Recipe& recipe, const Plan& plan, Index stage);

}  // namespace spantrain::inline step
