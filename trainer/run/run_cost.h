// Estimates a run's disk use, its traffic between ranks, and its training time.
#pragma once

#include "trainer/step/estimate.h"

namespace spantrain::inline run {

// In bytes. Checkpoints hold fp32, and an export has the type that the model came in.
struct DiskUse {
  Index checkpoint = 0;
  Index checkpoints = 0;  // at one time: those that are kept, the best, and one that is being written
  Index exported = 0;
  Index base = 0;  // frozen weights, if the run has to copy them

  Index total() const { return checkpoints * checkpoint + exported + base; }
};

DiskUse disk_use(const Recipe& recipe, const Plan& plan, DType exported);

// A lower bound on the time of all stages, if each rank that has a sequence computes at this rate.
double least_seconds(const Recipe& recipe, const Plan& plan, double flops_per_second);

// The speeds that a time is estimated from.
struct Rates {
  double flops = 0;    // FLOP/s that one rank sustains
  double network = 0;  // bytes a second that one rank sends to others
  double disk = 0;     // bytes a second at which a checkpoint is written
};

struct StageCost {
  double step_traffic = 0;  // bytes that one rank sends in a step
  double idle_share = 0;    // of the ranks' time in a step, for lack of sequences
  double seconds = 0;       // of all its steps, if computing and sending do not overlap
};

struct RunCost {
  std::vector<StageCost> stages;
  double save_seconds = 0;  // of one checkpoint
  double seconds = 0;       // of all steps and saves, but no validation or evaluation
};

RunCost estimate_cost(const Recipe& recipe, const Plan& plan, const DiskUse& disk, const Rates& rates);

}  // namespace spantrain::inline run
