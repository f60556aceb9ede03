// The needle-in-a-haystack heat map: a score for each context length and needle depth.
#pragma once

#include <span>
#include <string>

#include "core/index.h"

namespace spantrain::inline report {

struct HeatMapCell {
  std::string task;
  Index length = 0;
  double depth = 0;  // from 0 to 100
  Index samples = 0;
  double score = 0;  // from 0 to 100
  double exact = 0;  // from 0 to 100
  Index routing_misses = 0;
  Index reading_misses = 0;
};

// A whole SVG image, one panel a task, that reads on light and on dark pages. The cells may come in any order.
std::string heat_map_svg(std::span<const HeatMapCell> cells);

}  // namespace spantrain::inline report
