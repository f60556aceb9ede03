// The evaluation of the model that a fine-tune starts from, as it is before any conversion or training.
#pragma once

#include "trainer/run/job.h"
#include "trainer/run/stop.h"

namespace spantrain::inline run {

// Collective. Runs the measurements of `eval.before` that RUN/before.json lacks, and saves each result there at once.
// Returns false if a signal or the deadline stopped it. It loads and frees its own copy of the model, so call it before
// the trainer allocates its memory.
bool evaluate_before(const Job& job, const RunFolder& folder, Deadline& deadline);

}  // namespace spantrain::inline run
