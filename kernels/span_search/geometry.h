// Where Superlinear attention may look: offsets, window and spans, as whole numbers. See docs/attention.md.
#pragma once

#include <optional>
#include <vector>

#include "core/index.h"

namespace spantrain::inline runtime {

constexpr Index kMostSearchSteps = 32;  // a stride of n^(1/32) is 2 in any sequence

// The defaults are the paper's Extended settings.
struct SpanSettings {
  Index top_k = 2;
  Index window = 1088;  // rounded up to an offset; 0 for none
  double backward_factor = 4;
  double forward_factor = 2;
  double search_exponent = 0.5;
  double span_exponent = 0.5;
  Index search_steps = 2;  // N: levels 1 to N - 1 search, and the last step attends
  Index dense_below = 0;   // positions below it read every key
  Index sinks = 0;         // the first keys of a sequence, which join every window

  // Sets N, together with the exponents that go with it and a backward factor of N or more: every key is then
  // reachable.
  void set_search_steps(Index steps);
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
  // Every offset from W to `position`, in ascending order: the anchors of that position are position - offset.
  std::vector<Index> anchor_offsets(Index position) const;

  // What the anchor at an offset stands for in a pooled search.
  struct Cell {
    Index offset;
    Index size;   // the tokens after the next anchor back, up to this one
    Index level;  // it is covered by blocks of 2^level tokens: at most half its size, and never past the query
  };
  // One for each of anchor_offsets().
  std::vector<Cell> anchor_cells(Index position) const;

  // g = ceil(n^(1 - level / N)) with n = position + 1: how far apart the anchors are, from level 2 on.
  Index stride(Index position, Index level) const;
  // ceil(b n^q) and ceil(f n^q) at level 1; ceil(b g) and ceil(f g) further on.
  Index backward_reach(Index position, Index level = 1) const;
  Index forward_reach(Index position, Index level = 1) const;
  Range span(Index position, Index anchor, Index level = 1) const;

  // A key that neither the window, the sinks nor any span of the last level covers, for a position that searches.
  struct Hole {
    Index position;
    Index key;
  };
  // The first hole among the positions below `length`.
  std::optional<Hole> first_hole(Index length) const;

 private:
  Index reach(double factor, Index position, Index level) const;
  Range reached_through(Index position, Index anchor) const;
  std::optional<Index> first_unreached(Index position) const;

  SpanSettings settings_;
  double offset_power_;
  Index window_index_ = 0;
  Index window_ = 0;
};

}  // namespace spantrain::inline runtime
