// The training step, and the state that it changes.
#pragma once

#include <functional>
#include <optional>
#include <span>

#include "trainer/report/expert_load.h"
#include "trainer/step/batches.h"
#include "trainer/step/curriculum.h"
#include "trainer/step/optimizer.h"

namespace spantrain::inline step {

struct StepReport {
  Index length = 0;
  Index tokens = 0;
  StepScore score;
  std::optional<double> router_loss;
  std::optional<double> balance_loss;  // per sequence, summed over layers
  ExpertLoads expert_loads;
  double lr = 0;
  double gradient_norm = 0;
  double seconds = 0;  // set by the caller, so that it includes waiting for data
  // For a step that was skipped: what was not finite, such as "the gradient of lm_head.weight".
  std::optional<std::string> non_finite;
};

StepOptions step_options(const Recipe& recipe, const Stage& stage, bool recompute, SequenceSplit split);

// Every rank has a Trainer. step(), mean_loss() and ensure_finite() are collective: they return the same result, or
// throw, on every rank. If `interrupted` returns true on any rank, all ranks stop.
class Trainer {
 public:
  // Weights that `start` lacks (all of them, or only the adapters) are initialized from the recipe's seed. `recipe`
  // must outlive the trainer.
  Trainer(const Recipe& recipe, const StoredModel& start, Device device, Sharding sharding = Sharding::none);
  // For a `start` that came from a checkpoint.
  void resume(const Cursor& cursor, const std::vector<StoredMoments>& moments);

  // Applies this stage's settings to the following steps.
  void enter_stage(Index stage, bool recompute, const SequenceSplit& split = {});
  // Takes one optimizer step. If a loss or a gradient is not finite, the step is skipped and only the cursor advances.
  // If `interrupted` returns true between two micro-batches, returns nothing and changes nothing.
  std::optional<StepReport> step(const StepData& data, const std::function<bool()>& interrupted = {});
  // The mean loss over the supervised tokens of `count` batches, which the ranks share out. Returns nothing if
  // `interrupted` says so before one.
  std::optional<double> mean_loss(Index count, const std::function<Batch(Index number)>& batch_of,
                                  const std::function<bool()>& interrupted) const;
  // Throws if the last update overflowed.
  void ensure_finite() const;
  // Throws if `last` was skipped, and the number of consecutive skipped steps has reached stop_after_skips.
  void ensure_few_skips(const StepReport& last) const;

  Model& model() { return model_; }
  const Optimizer& optimizer() const { return optimizer_; }
  const Cursor& cursor() const { return cursor_; }

 private:
  std::optional<StepResult> accumulate(std::span<const Batch> batches, const std::function<bool()>& interrupted);
  StepReport report_of(const StepResult& sum, double supervised_tokens, double routed_tokens) const;
  std::optional<std::string> find_non_finite(const StepReport& report) const;
  [[noreturn]] void fail(std::string_view symptom, std::string_view tensor) const;

  const Recipe& recipe_;
  Model model_;
  Optimizer optimizer_;
  Cursor cursor_;
  Index stage_ = 0;
  StepOptions options_;
};

}  // namespace spantrain::inline step
