// A text's loss by position, before and after training.
#pragma once

#include <span>
#include <string>

#include "trainer/report/score_record.h"

namespace spantrain::inline report {

// An SVG element for the report's style sheet, of pieces of `length` tokens. Either curve may be empty.
std::string position_chart(Index length, std::span<const PositionLoss> before, std::span<const PositionLoss> after);

}  // namespace spantrain::inline report
