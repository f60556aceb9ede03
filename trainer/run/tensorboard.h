// TensorBoard's event files, as far as scalars and hyperparameters go: protocol buffers in TFRecord frames.
#pragma once

#include <filesystem>
#include <nlohmann/json_fwd.hpp>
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

// The record that TensorBoard's HParams page reads. `settings` is a flat object. A list in it is written as a text.
std::string hyperparameters_event(double wall_time, const nlohmann::ordered_json& settings);

// Writes these records to a new event file, empties the earlier event files that it wrote in `folder`, and returns the
// new path. A running TensorBoard switches to the new file, and discards what it read from the old ones.
std::filesystem::path start_event_file(const std::filesystem::path& folder, double wall_time, std::string_view records);

}  // namespace spantrain::inline run
