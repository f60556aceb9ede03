// The evaluation of the model that a fine-tune starts from, as it is before any conversion or training.
#pragma once

#include "trainer/run/job.h"
#include "trainer/run/stop.h"

namespace spantrain::inline run {

// Collective. Measures what `eval.before` asks for and RUN/before.json lacks, and adds each result to that file as it
// comes. Returns false if a signal or the deadline stopped it. The model is released again, so call this before the
// trainer takes its memory.
bool evaluate_before(const Job& job, const RunFolder& folder, Deadline& deadline);

}  // namespace spantrain::inline run
