#include "kernels/span_search/geometry.h"

#include <algorithm>
#include <cmath>

namespace spantrain {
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

void SpanSettings::validate() const {
  require(top_k >= 0 && top_k <= 4096, "attention.top_k is {}; expected 0 to 4096", top_k);
  require(window >= 0 && window <= (Index{1} << 40), "attention.window is {}; expected 0 to 2^40 keys", window);
  require(top_k > 0 || window > 0, "attention.top_k and attention.window are both 0, which leaves no key; raise one");
  for (const auto& [key, factor] :
       {std::pair{"backward_factor", backward_factor}, {"forward_factor", forward_factor}}) {
    require(factor >= 0 && std::isfinite(factor), "attention.{} is {}; expected a finite number, 0 or more", key,
            factor);
  }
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

Index SpanGeometry::backward_reach(Index position) const {
  return static_cast<Index>(std::ceil(scaled_power(settings_.backward_factor, position + 1, settings_.span_exponent)));
}

Index SpanGeometry::forward_reach(Index position) const {
  return static_cast<Index>(std::ceil(scaled_power(settings_.forward_factor, position + 1, settings_.span_exponent)));
}

Range SpanGeometry::span(Index position, Index anchor) const {
  return {std::max<Index>(0, anchor - backward_reach(position)),
          std::min(anchor + forward_reach(position), position - window_) + 1};
}

// The nearest anchor touches the window, and a position's spans all reach equally far. So a hole lies either before
// the farthest anchor's span, or in the widest gap between two anchors.
std::optional<SpanGeometry::Hole> SpanGeometry::first_hole(Index length) const {
  if (settings_.top_k == 0) return window_ < length ? std::optional(Hole{window_, 0}) : std::nullopt;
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
    const Index back = backward_reach(position);
    const Index forward = forward_reach(position);
    if (position - farthest > back) return Hole{position, 0};
    if (widest_gap.size() > back + forward + 1) return Hole{position, position - widest_gap.end + forward + 1};
  }
  return std::nullopt;
}

}  // namespace spantrain
