#include "trainer/step/batches.h"

#include <algorithm>

#include "kernels/profile.h"

#include "kernels/trace.h"

namespace spantrain::inline step {
namespace {

constexpr std::size_t kStepsAhead = 3;

}  // namespace

void append_sample(Batch& batch, const TrainingSample& sample) {
  const Index start = std::ssize(batch.tokens);
  if (batch.starts.empty()) batch.starts.push_back(0);
  batch.tokens.insert(batch.tokens.end(), sample.tokens.begin(), sample.tokens.end());
  for (const Index later : sample.later_starts) batch.starts.push_back(start + later);
  batch.starts.push_back(std::ssize(batch.tokens));
  for (const auto& [position, needle] : sample.supervised) {
    batch.loss_rows.push_back(start + position - 1);
    batch.targets.push_back(sample.tokens[position]);
    batch.needles.push_back(needle.empty() ? Range() : Range{start + needle.begin, start + needle.end});
  }
}

StepData make_step_data(const SampleSource& source, const Stage& stage, std::uint64_t seed, Index first_sample,
                        const World& ranks) {
  StepData data;
  data.length = stage.min_length + Random(seed, "step length", first_sample).below(stage.length - stage.min_length + 1);
  const auto samples_before = [&](Index rank) {
    return stage.batch / ranks.size * rank + std::min(stage.batch % ranks.size, rank);
  };
  const Range share{samples_before(ranks.rank), samples_before(ranks.rank + 1)};
  for (Index number = 0; number < share.size(); ++number) {
    const TrainingSample sample = source.sample(first_sample + share.begin + number, data.length);
    if (number % stage.micro_batch == 0) data.micro_batches.emplace_back();
    append_sample(data.micro_batches.back(), sample);
    data.tokens += std::ssize(sample.tokens);
    data.supervised_tokens += std::ssize(sample.supervised);
    if (std::ranges::any_of(sample.supervised, [](const SupervisedToken& token) { return !token.needle.empty(); }))
      data.needle_tokens += std::ssize(sample.supervised);
  }
  return data;
}

StepQueue::StepQueue(const SampleSource& source, const Recipe& recipe, Index stage, const Cursor& cursor,
                     int context_parallel) {
  const Stage& settings = recipe.stages[stage];
  const World groups{.rank = world().rank / context_parallel, .size = world().size / context_parallel};
  const auto make = [&source, &settings, groups, seed = recipe.seed, first = cursor.samples](Index step) {
    return make_step_data(source, settings, seed, first + step * settings.batch, groups);
  };
  const Index steps = settings.steps - cursor.steps_done_in(stage);
  thread_ = std::jthread([this, make, steps](const std::stop_token& stop) { produce(stop, make, steps); });
}

void StepQueue::produce(const std::stop_token& stop, const std::function<StepData(Index step)>& make, Index steps) {
  try {
    for (Index step = 0; step < steps && !stop.stop_requested(); ++step) {
      const double began = kernels::thread_seconds();
      StepData data = make(step);
      data.seconds = kernels::thread_seconds() - began;
      std::unique_lock lock(mutex_);
      ready_.push_back(std::move(data));
      changed_.notify_all();
      changed_.wait(lock, stop, [this] { return ready_.size() < kStepsAhead; });
    }
  } catch (...) {
    const std::lock_guard lock(mutex_);
    failure_ = std::current_exception();
    changed_.notify_all();
  }
}

StepData StepQueue::next() {
  const Region region("data");
  std::unique_lock lock(mutex_);
  changed_.wait(lock, [this] { return !ready_.empty() || failure_; });
  if (ready_.empty()) std::rethrow_exception(failure_);
  StepData data = std::move(ready_.front());
  ready_.pop_front();
  changed_.notify_all();
  return data;
}

}  // namespace spantrain::inline step
