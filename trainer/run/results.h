// Validates, evaluates and exports the model during a run and at its end.
#pragma once

#include "trainer/report/report.h"
#include "trainer/run/checkpointer.h"

namespace spantrain::inline run {

// The methods are collective. measure_if_due() and finish() return false if they were interrupted.
class Results {
 public:
  Results(RunContext run, Checkpointer& checkpointer, LiveReport& report)
      : run_(run), checkpointer_(checkpointer), report_(report) {}

  bool is_due() const { return validation_is_due() || evaluation_is_due(); }
  // Runs this step's validation and evaluation, if they are due and not yet done.
  bool measure_if_due();
  // Writes the export and the final evaluation, unless the run folder already has them.
  bool finish();

 private:
  const Stage& present_stage() const;
  bool validation_is_due() const;
  bool validate();
  bool evaluation_is_due() const;
  bool evaluate_on_the_way();
  std::optional<Scores> evaluate(const std::filesystem::path& out);
  void export_weights();

  RunContext run_;
  Checkpointer& checkpointer_;
  LiveReport& report_;
};

}  // namespace spantrain::inline run
