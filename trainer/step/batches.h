// From samples to the batches of a step, made ahead of the step that needs them.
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
  double seconds = 0;  // that making it took a core, if it came from a queue
};

void append_sample(Batch& batch, const TrainingSample& sample);

// A pure function of its arguments. The step takes the samples from `first_sample` on, and the ranks share them
// out in order. If they do not come out even, the first ranks have one more.
StepData make_step_data(const SampleSource& source, const Stage& stage, std::uint64_t seed, Index first_sample,
                        const World& ranks = world());

// Makes the data of a stage's remaining steps on a thread of its own, which sleeps while it is far enough ahead.
class StepQueue {
 public:
  // `source` and `recipe` must outlive the queue.
  StepQueue(const SampleSource& source, const Recipe& recipe, Index stage, const Cursor& cursor);

  // Throws what making that step's data threw.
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
