// Where Superlinear attention may look: offsets, window and spans, as whole numbers. See docs/attention.md.
#pragma once

#include <optional>
#include <vector>

#include "core/index.h"

namespace spantrain {

// The defaults are the paper's Extended settings.
struct SpanSettings {
  Index top_k = 2;
  Index window = 1088;  // rounded up to an offset; 0 for none
  double backward_factor = 4;
  double forward_factor = 2;
  double search_exponent = 0.5;
  double span_exponent = 0.5;

  // Throws an InputError that names the recipe key of a value out of range.
  void validate() const;
  bool operator==(const SpanSettings&) const = default;
};

class SpanGeometry {
 public:
  explicit SpanGeometry(const SpanSettings& settings);

  // o(s) = floor(s^(1/p)) - 1, for s >= 1.
  Index offset(Index s) const;
  // W = offset(window_index() + 1); the index is config.json's span_attention_sw_index.
  Index window() const { return window_; }
  Index window_index() const { return window_index_; }
  // Every offset from W to `position`, rising: the anchors of that position are position - offset.
  std::vector<Index> anchor_offsets(Index position) const;

  // ceil(b n^q) and ceil(f n^q), with n = position + 1.
  Index backward_reach(Index position) const;
  Index forward_reach(Index position) const;
  Range span(Index position, Index anchor) const;

  // A key that neither the window nor any span of `position` covers.
  struct Hole {
    Index position;
    Index key;
  };
  // The first one among the positions below `length`.
  std::optional<Hole> first_hole(Index length) const;

 private:
  SpanSettings settings_;
  double offset_power_;
  Index window_index_ = 0;
  Index window_ = 0;
};

}  // namespace spantrain
