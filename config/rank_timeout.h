// The recipe key `rank_timeout`.
#pragma once

#include <string>

#include "config/fields.h"

namespace spantrain::inline config {

Field rank_timeout_field(double& seconds);
// Seconds, from the value of --set rank_timeout=VALUE.
double parse_rank_timeout(const std::string& text);

}  // namespace spantrain::inline config
