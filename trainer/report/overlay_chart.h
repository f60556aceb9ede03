// One figure of several runs against the step, in one chart.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "core/index.h"

namespace spantrain::inline report {

struct CurvePoint {
  double step;
  double value;
};
using Curve = std::vector<CurvePoint>;  // by rising step

// The start of an SVG element of `tag` that has the colour and the dashes of the run with this number.
std::string open_run_element(const char* tag, Index run);

// An SVG element for the page's style sheet, with a curve for each run; nothing if all are empty. Positive values that
// span more than a factor of 20 get a logarithmic axis. Points within a few pixels of each other merge into their mean.
std::string overlay_chart(std::span<const Curve> curves);

}  // namespace spantrain::inline report
