// Estimates a run's disk use and training time.
#pragma once

#include "trainer/step/estimate.h"

namespace spantrain::inline run {

// Upper bounds in bytes: every weight is counted as fp32.
struct DiskUse {
  Index checkpoint = 0;
  Index checkpoints = 0;  // at one time: those that are kept, the best, and one that is being written
  Index exported = 0;
  Index base = 0;  // frozen weights, if the run has to copy them

  Index total() const { return checkpoints * checkpoint + exported + base; }
};

DiskUse disk_use(const Recipe& recipe, const Plan& plan);

// A lower bound on the time of all stages, if each rank that has a sequence computes at this rate.
double least_seconds(const Recipe& recipe, const Plan& plan, double flops_per_second);

}  // namespace spantrain::inline run
