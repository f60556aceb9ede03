// One figure of a run, step by step, with a band for each stage.
#pragma once

#include <cstdint>
#include <span>
#include <string>

#include "trainer/report/run_record.h"

namespace spantrain::inline report {

enum class ChartScale : std::uint8_t { logarithmic, share };

// An SVG element for the report's style sheet, or nothing if no step has the figure. Its size does not grow with the
// number of steps: neighbours merge into their mean, drawn over their range.
std::string stage_chart(std::span<const StageRecord> stages, Reading StepRecord::*figure, ChartScale scale);

}  // namespace spantrain::inline report
