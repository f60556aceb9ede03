#include "kernels/span_search/geometry.h"

#include <algorithm>
#include <bit>
#include <cmath>

namespace spantrain::inline runtime {
namespace {

// Past any sequence, and safe to add to.
constexpr double kFar = 0x1p50;

// A value that is whole but for rounding, like 1000^(1/3), must not land on the wrong side of floor or ceil.
double snapped(double value, double tolerance) {
  return std::abs(value - std::round(value)) <= tolerance ? std::round(value) : value;
}

double scaled_power(double factor, Index base, double exponent) {
  const double value = std::min(factor * std::pow(static_cast<double>(base), exponent), kFar);
  return snapped(value, 1e-13 * value);
}

}  // namespace

void SpanSettings::set_search_steps(Index steps) {
  const auto count = static_cast<double>(steps);
  search_steps = steps;
  search_exponent = 1 / count;
  span_exponent = (count - 1) / count;
  backward_factor = std::max(backward_factor, count);
}

void SpanSettings::validate() const {
  require(search_steps >= 2 && search_steps <= kMostSearchSteps, "attention.search_steps is {}; expected 2 to {}",
          search_steps, kMostSearchSteps);
  require(dense_below >= 0 && dense_below <= (Index{1} << 40), "attention.dense_below is {}; expected 0 to 2^40 tokens",
          dense_below);
  require(sinks >= 0 && sinks <= (Index{1} << 40), "attention.sinks is {}; expected 0 to 2^40 keys", sinks);
  require(top_k >= 0 && top_k <= 4096, "attention.top_k is {}; expected 0 to 4096", top_k);
  require(window >= 0 && window <= (Index{1} << 40), "attention.window is {}; expected 0 to 2^40 keys", window);
  require(top_k > 0 || window > 0, "attention.top_k and attention.window are both 0, which leaves no key; raise one");
  for (const auto& [key, factor] :
       {std::pair{"backward_factor", backward_factor}, {"forward_factor", forward_factor}}) {
    require(factor >= 0 && std::isfinite(factor), "attention.{} is {}; expected a finite number, 0 or more", key,
            factor);
  }
  require(search_steps == 2 || backward_factor >= 1,
          "attention.backward_factor is {}; with more than two steps a span must reach back to the next anchor, so "
          "give 1 or more",
          backward_factor);
  require(search_exponent > 0 && search_exponent <= 1, "attention.search_exponent is {}; expected above 0, at most 1",
          search_exponent);
  require(span_exponent >= 0 && span_exponent <= 1, "attention.span_exponent is {}; expected 0 to 1", span_exponent);
}

SpanGeometry::SpanGeometry(const SpanSettings& settings)
    : settings_(settings), offset_power_(snapped(1 / settings.search_exponent, 1e-3)) {
  settings.validate();
  const auto estimate = static_cast<Index>(scaled_power(1, settings.window + 1, 1 / offset_power_));
  window_index_ = std::max<Index>(estimate - 2, 0);
  while (offset(window_index_ + 1) < settings.window) ++window_index_;
  window_ = offset(window_index_ + 1);
}

Index SpanGeometry::offset(Index s) const { return static_cast<Index>(scaled_power(1, s, offset_power_)) - 1; }

std::vector<Index> SpanGeometry::anchor_offsets(Index position) const {
  std::vector<Index> offsets;
  for (Index s = window_index_ + 1, o = window_; o <= position; o = offset(++s)) offsets.push_back(o);
  return offsets;
}

std::vector<SpanGeometry::Cell> SpanGeometry::anchor_cells(Index position) const {
  std::vector<Cell> cells;
  for (Index s = window_index_ + 1, o = window_; o <= position; o = offset(++s)) {
    const Index size = std::max<Index>(offset(s + 1) - o, 1);
    const auto most_tokens = static_cast<std::uint64_t>(std::clamp<Index>(size / 2, 1, o + 1));
    cells.push_back({o, size, static_cast<Index>(std::bit_width(most_tokens)) - 1});
  }
  return cells;
}

Index SpanGeometry::stride(Index position, Index level) const {
  const double exponent =
      static_cast<double>(settings_.search_steps - level) / static_cast<double>(settings_.search_steps);
  return static_cast<Index>(std::ceil(scaled_power(1, position + 1, exponent)));
}

Index SpanGeometry::reach(double factor, Index position, Index level) const {
  return static_cast<Index>(std::ceil(level == 1 ? scaled_power(factor, position + 1, settings_.span_exponent)
                                                 : scaled_power(factor, stride(position, level), 1)));
}

Index SpanGeometry::backward_reach(Index position, Index level) const {
  return reach(settings_.backward_factor, position, level);
}

Index SpanGeometry::forward_reach(Index position, Index level) const {
  return reach(settings_.forward_factor, position, level);
}

Range SpanGeometry::span(Index position, Index anchor, Index level) const {
  return {std::max<Index>(0, anchor - backward_reach(position, level)),
          std::min(anchor + forward_reach(position, level), position - window_) + 1};
}

// The keys of all last spans under an anchor of level 1. With b >= 1 they have no gap, so the outermost paths decide.
Range SpanGeometry::reached_through(Index position, Index anchor) const {
  Range first = span(position, anchor);
  Range last = first;
  for (Index level = 2; level < settings_.search_steps; ++level) {
    first = span(position, std::min(round_up(first.begin, stride(position, level)), first.end - 1), level);
    last = span(position, last.end - 1, level);
  }
  return {first.begin, last.end};
}

std::optional<Index> SpanGeometry::first_unreached(Index position) const {
  const std::vector<Index> offsets = anchor_offsets(position);
  Index covered = settings_.sinks;
  for (auto farthest = offsets.rbegin(); farthest != offsets.rend(); ++farthest) {
    const Range reached = reached_through(position, position - *farthest);
    if (reached.begin > covered) return covered;
    covered = std::max(covered, reached.end);
  }
  return std::nullopt;
}

// The nearest anchor touches the window, and a position's spans all reach equally far. So a hole lies either before
// the farthest anchor's span, or in the widest gap between two anchors. Further levels lose no key, and may fill it.
std::optional<SpanGeometry::Hole> SpanGeometry::first_hole(Index length) const {
  const Index first_searching = std::max(window_ + settings_.sinks, settings_.dense_below);
  if (first_searching >= length) return std::nullopt;
  if (settings_.top_k == 0) return Hole{first_searching, settings_.sinks};
  Index s = window_index_ + 1;
  Index farthest = window_;
  Index next = offset(s + 1);
  Range widest_gap{window_, window_};  // between two offsets
  for (Index position = window_; position < length; ++position) {
    if (position == next) {
      if (next - farthest >= widest_gap.size()) widest_gap = {farthest, next};
      farthest = next;
      next = offset(++s + 1);
    }
    if (position < first_searching) continue;
    const Index back = backward_reach(position);
    const Index forward = forward_reach(position);
    const bool misses_start = position - farthest > back + settings_.sinks;
    if (!misses_start && widest_gap.size() <= back + forward + 1) continue;
    if (settings_.search_steps == 2 && settings_.sinks == 0)
      return Hole{position, misses_start ? 0 : position - widest_gap.end + forward + 1};
    if (const std::optional<Index> key = first_unreached(position)) return Hole{position, *key};
  }
  return std::nullopt;
}

}  // namespace spantrain::inline runtime
