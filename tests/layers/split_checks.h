// Compares a batch that is divided among passes or ranks with the same batch in one pass.
#pragma once

#include "tests/layers/odd_model.h"

namespace spantrain::testing {

struct PassOutcome {
  StepResult result;
  Gradients gradients;
};

PassOutcome outcome_of(Model& model, const Batch& batch, const StepOptions& options);
// To rounding in fp32.
void check_same_outcome(const PassOutcome& got, const PassOutcome& wanted);

// Every kind of model, tuning and loss, on a batch of long and short sequences.
void for_each_split_case(const std::function<void(Model&, const Batch&, const StepOptions&)>& body);

}  // namespace spantrain::testing
