// Builds each step's batches from samples, and prefetches them on a background thread.
#pragma once

#include <condition_variable>
#include <deque>
#include <exception>
#include <mutex>
#include <span>
#include <thread>
#include <vector>

#include "data/training_sample.h"
#include "layers/model.h"
#include "trainer/step/curriculum.h"

namespace spantrain::inline step {

// One rank's share of a step. It may be empty.
struct StepData {
  Index length = 0;  // drawn, if the stage has a min_length
  Index tokens = 0;
  Index supervised_tokens = 0;
  Index needle_tokens = 0;  // the supervised tokens of the samples that have a needle
  std::vector<Batch> micro_batches;
  double seconds = 0;  // the CPU time taken to build it, if it came from a StepQueue
};

void append_sample(Batch& batch, const TrainingSample& sample);

// Builds this rank's part of the step that starts at sample `first_sample`. The ranks take consecutive samples; if the
// batch does not divide evenly, the first ranks get one more. The result depends only on the arguments.
StepData make_step_data(const SampleSource& source, const Stage& stage, std::uint64_t seed, Index first_sample,
                        const World& ranks = world());

// Makes the data of a stage's remaining steps on a thread of its own, which sleeps while it is far enough ahead.
class StepQueue {
 public:
  // `source` and `recipe` must outlive the queue. Each `context_parallel` consecutive ranks get the same data.
  StepQueue(const SampleSource& source, const Recipe& recipe, Index stage, const Cursor& cursor,
            int context_parallel = 1);

  // Returns the next step's data, or rethrows the error from building it.
  StepData next();

 private:
  void produce(const std::stop_token& stop, const std::function<StepData(Index step)>& make, Index steps);

  std::mutex mutex_;
  std::condition_variable_any changed_;
  std::deque<StepData> ready_;
  std::exception_ptr failure_;
  std::jthread thread_;  // last, so that it is joined first
};

}  // namespace spantrain::inline step
