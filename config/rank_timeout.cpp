#include "config/rank_timeout.h"

#include <cmath>

#include "core/units.h"
#include "kernels/collectives/watchdog.h"

namespace spantrain::inline config {
namespace {

double read_rank_timeout(const Node& node) {
  const std::string text = read_string(node);
  try {
    const double seconds = parse_duration(text);
    require(seconds >= kLeastRankTimeout && std::isfinite(seconds), "expected a time of {} or more, but found '{}'",
            format_duration(kLeastRankTimeout), text);
    return seconds;
  } catch (const InputError& error) {
    node.refuse(error.what());
  }
}

}  // namespace

Field rank_timeout_field(double& seconds) {
  const auto write = [&seconds] {
    const bool in_minutes = std::fmod(seconds, 60) == 0;
    return Node::plain(in_minutes ? fmt::format("{:.0f}m", seconds / 60) : fmt::format("{}s", seconds));
  };
  return {"rank_timeout", [&seconds](const Node& node) { seconds = read_rank_timeout(node); }, write};
}

double parse_rank_timeout(const std::string& text) {
  Node root;
  apply_set(root, "rank_timeout=" + text);
  return read_rank_timeout(root.children.front());
}

}  // namespace spantrain::inline config
