// TensorBoard's event files, as far as scalars go: protocol buffers in TFRecord frames.
#pragma once

#include <filesystem>
#include <span>
#include <string>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline run {

struct TaggedScalar {
  std::string tag;
  double value;  // stored as fp32
};

// The record of one step's scalars. `wall_time` is in seconds since 1970.
std::string scalar_event(double wall_time, Index step, std::span<const TaggedScalar> scalars);

// Writes a new file of these records and returns its path. The files that it wrote in `folder` before are emptied. A
// TensorBoard that is running moves on to the new one, and forgets what it read in the others.
std::filesystem::path start_event_file(const std::filesystem::path& folder, double wall_time, std::string_view records);

}  // namespace spantrain::inline run
