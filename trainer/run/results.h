// What a run makes of its weights: validation losses, evaluations and the export.
#pragma once

#include "trainer/report/report.h"
#include "trainer/run/checkpointer.h"

namespace spantrain::inline run {

// The methods are collective. Those that work return whether they came to their end.
class Results {
 public:
  Results(RunContext run, Checkpointer& checkpointer, LiveReport& report)
      : run_(run), checkpointer_(checkpointer), report_(report) {}

  bool is_due() const { return validation_is_due() || evaluation_is_due(); }
  // The validation and the evaluation of this step, if it has them and they are not done yet.
  bool measure_if_due();
  // The export and the final evaluation, unless the folder has them.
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
