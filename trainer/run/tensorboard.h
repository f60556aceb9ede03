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

// Writes these records to a new event file, empties the earlier event files that it wrote in `folder`, and returns the
// new path. A running TensorBoard switches to the new file, and discards what it read from the old ones.
std::filesystem::path start_event_file(const std::filesystem::path& folder, double wall_time, std::string_view records);

}  // namespace spantrain::inline run
