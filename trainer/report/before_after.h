// The part of the report that compares a fine-tuned model with the model that it started from.
#pragma once

#include <string>

#include "trainer/report/run_record.h"

namespace spantrain::inline report {

// HTML sections for perplexity, loss by position and needle scores. If the run has evaluated the model
// that it started from, each shows that model beside the trained one.
std::string before_and_after(const RunRecord& run);
// The same for the continuations of prompts. They can fill several screens, so they come after the charts.
std::string continuation_section(const RunRecord& run);

}  // namespace spantrain::inline report
