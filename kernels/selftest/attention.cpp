// Self-test of the attention kernels, in the order in which a layer calls them.
#include <algorithm>
#include <utility>

#include "kernels/range_attention/range_attention.h"
#include "kernels/router_loss/router_loss.h"
#include "kernels/selftest/comparison.h"
#include "kernels/span_combine/span_combine.h"
#include "kernels/span_refine/span_refine.h"
#include "kernels/span_search/geometry.h"
#include "kernels/span_search/span_search.h"

namespace spantrain::selftest {
namespace {

constexpr Index kDecodedKeys = 1100;  // enough to be split over blocks
constexpr Index kQueryHeads = 256;    // of all rows together
constexpr Index kDenseBelow = 30;     // a little past the window

// Queries spread evenly over one sequence, the last at its end. Scores are exact, so both devices see the same ties.
class AttentionComparison {
 public:
  AttentionComparison(Comparison& on, const AttentionSizes& sizes, Index rows, Index keys)
      : on_(on),
        rows_(rows),
        heads_(sizes.heads),
        head_dim_(sizes.head_dim),
        q_(on.draw(rows, heads_ * head_dim_, on.precision(), 4)),
        search_q_(on.draw_eighths(rows, q_.columns, on.precision())),
        k_(on.draw_eighths(keys, sizes.kv_heads * head_dim_, on.precision())),
        v_(on.draw_like(k_)),
        places_{.rows = rows, .columns = kernels::kPlaceColumns, .dtype = DType::int64} {
    const SpanGeometry geometry({.window = 24, .backward_factor = 3, .forward_factor = 1});
    for (Index row = 0; row < rows; ++row) {
      const Index at = (row + 1) * keys / rows - 1;
      places_.indices.insert(places_.indices.end(), {at, at, geometry.backward_reach(at), geometry.forward_reach(at)});
    }
    const std::vector<Index> offsets = geometry.anchor_offsets(keys - 1);
    offsets_ = {.rows = std::ssize(offsets), .columns = 1, .dtype = DType::int64, .indices = offsets};
    window_ = geometry.window();
    widest_span_ = geometry.backward_reach(keys - 1) + geometry.forward_reach(keys - 1) + 1;
  }

  void choose_all_keys() {
    anchors_ = scores_ = {};
    make_ranges(k_.rows);
  }

  void choose_spans(Index top_k) {
    make_room_for_anchors(std::min(top_k, offsets_.rows));
    SPANTRAIN_COMPARE(on_, span_search_forward, search_inputs(), on_.input(places_), on_.input(offsets_),
                      on_.output(anchors_), on_.output(scores_));
    make_ranges(window_);
  }

  // Nearly all ranges then read the same few keys, and the last reads every key.
  void crowd_ranges() {
    for (size_t i = 0; i < ranges_.indices.size(); i += 2) {
      if (ranges_.indices[i] >= ranges_.indices[i + 1]) continue;
      const bool is_last = i + 2 == ranges_.indices.size();
      ranges_.indices[i] = is_last ? 0 : 3 + on_.below(4);
      ranges_.indices[i + 1] = is_last ? k_.rows : 40 + on_.below(4);
    }
  }

  void forward() {
    lse_ = blank(rows_, ranges_.columns / 2);
    parts_ = blank(rows_, lse_.columns * head_dim_, q_.dtype);
    Operand out = blank_like(q_);
    SPANTRAIN_COMPARE(on_, range_attention_forward, attention_inputs(), on_.output(parts_, limit_), on_.output(lse_));
    SPANTRAIN_COMPARE(on_, span_combine_forward, combine_inputs(), on_.output(out));
  }

  // After forward().
  void backward() {
    const Operand d_out = on_.draw_like(q_);
    Operand weighted_lse = blank_like(lse_);
    Operand row_term = blank_like(lse_);
    Operand d_scores = blank_like(scores_);
    SPANTRAIN_COMPARE(on_, span_combine_backward, combine_inputs(), on_.input(d_out), on_.output(weighted_lse),
                      on_.output(row_term), on_.output(d_scores));
    Operand d_q = blank_like(q_);
    Operand d_k = on_.draw_like(k_);
    Operand d_v = on_.draw_like(v_);
    const auto gradients = [&]() -> kernels::AttentionGradients {
      const View sum = on_.output(d_q, limit_);
      return {sum, scores_.columns == 0 ? sum : on_.input(blank_like(parts_)), on_.updated(d_k, limit_),
              on_.updated(d_v, limit_)};
    };
    SPANTRAIN_COMPARE(on_, range_attention_backward, attention_inputs(), on_.input(d_out), on_.input(weighted_lse),
                      on_.input(row_term), gradients());
    if (scores_.columns > 0) search_backward(d_scores);
  }

  // After choose_spans(): two further levels, whose strides differ from row to row.
  void refine(Index top_k) {
    Operand paths = anchors_;
    Operand strides = blank(rows_, 1, DType::int64);
    for (const Index stride : {5, 1}) {
      for (Index& own : strides.indices) own = stride + on_.below(2);
      const auto parents = [&] { return kernels::Parents{on_.input(places_), on_.input(strides), on_.input(ranges_)}; };
      Operand listed = blank(rows_, anchors_.columns * kernels::most_span_anchors(widest_span_, stride), DType::int64);
      Operand listed_scores = blank(rows_, listed.columns);
      SPANTRAIN_COMPARE(on_, score_span_anchors, search_inputs(), parents(), on_.output(listed),
                        on_.output(listed_scores));

      const Index levels = paths.columns / anchors_.columns;
      const Operand above = std::exchange(paths, blank(rows_, (levels + 1) * heads_ * top_k, DType::int64));
      const Operand above_scores = scores_;
      make_room_for_anchors(top_k);
      SPANTRAIN_COMPARE(on_, refine_spans, search_inputs(), parents(), {on_.input(above), on_.input(above_scores)},
                        {on_.output(paths), on_.output(scores_)});
      for (Index row = 0; row < rows_; ++row) {
        std::copy_n(paths.indices.begin() + (row + 1) * paths.columns - anchors_.columns, anchors_.columns,
                    anchors_.indices.begin() + row * anchors_.columns);
      }
      make_ranges(window_);
    }
  }

  void router_losses() {
    choose_all_keys();
    const Operand dense_lse = lse_alone();
    make_room_for_anchors(offsets_.rows);
    SPANTRAIN_COMPARE(on_, score_all_anchors, search_inputs(), on_.input(places_), on_.input(offsets_),
                      on_.output(anchors_), on_.output(scores_));
    make_ranges(window_);
    const Operand range_lse = lse_alone();
    const Operand needles = draw_needles();

    Operand log_merit = blank_like(scores_);
    Operand weight = blank(rows_, heads_);
    Operand losses = blank_like(weight);
    Operand d_scores = blank_like(scores_);
    const auto compare_loss = [&] {
      SPANTRAIN_COMPARE(on_, router_loss, on_.input(scores_), {on_.input(log_merit), on_.input(weight)}, 0.5F,
                        on_.output(losses), on_.output(d_scores));
    };
    SPANTRAIN_COMPARE(on_, needle_targets, on_.input(ranges_), on_.input(needles),
                      {on_.output(log_merit), on_.output(weight)});
    compare_loss();
    Operand parents = blank(rows_, 3 * heads_, DType::int64);
    SPANTRAIN_COMPARE(on_, guided_parents, on_.input(anchors_), on_.input(scores_),
                      {on_.input(log_merit), on_.input(weight)}, on_.output(parents));
    SPANTRAIN_COMPARE(on_, distill_targets, on_.input(range_lse), on_.input(dense_lse),
                      {on_.output(log_merit), on_.output(weight)});
    compare_loss();
    search_backward(d_scores);
  }

 private:
  kernels::SearchInputs search_inputs() const { return {on_.input(search_q_), on_.input(k_), head_dim_, kDenseBelow}; }
  kernels::AttentionInputs attention_inputs() const {
    return {on_.input(q_), on_.input(k_), on_.input(v_), on_.input(ranges_), head_dim_};
  }
  kernels::CombineInputs combine_inputs() const {
    return {on_.input(parts_), on_.input(lse_), on_.input(scores_), heads_};
  }

  void make_room_for_anchors(Index each) {
    anchors_ = blank(rows_, heads_ * each, DType::int64);
    scores_ = blank(rows_, heads_ * each);
  }

  void make_ranges(Index window) {
    ranges_ = blank(rows_, 2 * (heads_ + anchors_.columns), DType::int64);
    SPANTRAIN_COMPARE(on_, key_ranges, on_.input(places_), on_.input(anchors_), heads_, window, on_.output(ranges_),
                      kDenseBelow);
  }

  void search_backward(const Operand& d_scores) {
    Operand d_search_q = blank_like(search_q_);
    Operand d_k = on_.draw_like(k_);
    SPANTRAIN_COMPARE(on_, span_search_backward, search_inputs(), on_.input(anchors_), on_.input(d_scores),
                      on_.output(d_search_q), on_.updated(d_k));
  }

  Operand lse_alone() {
    Operand lse = blank(rows_, ranges_.columns / 2);
    SPANTRAIN_COMPARE(on_, range_attention_forward, attention_inputs(), {}, on_.output(lse));
    return lse;
  }

  Operand draw_needles() {
    Operand needles = blank(rows_, 2, DType::int64);
    for (Index row = 0; row < rows_; ++row) {
      const Index keys = places_.indices[row * kernels::kPlaceColumns + kernels::kOwnKey] + 1;
      const Index begin = needles.indices[2 * row] = on_.below(keys);
      needles.indices[2 * row + 1] = std::min(begin + 5, keys);
    }
    return needles;
  }

  Comparison& on_;
  std::optional<double> limit_ = on_.tensor_core_limit();
  Index rows_, heads_, head_dim_;
  Index window_ = 0;
  Index widest_span_ = 0;
  Operand q_, search_q_, k_, v_, places_, offsets_;
  Operand anchors_, scores_, ranges_, parts_, lse_;
};

}  // namespace

void compare_attention(Comparison& on, const AttentionSizes& sizes) {
  const Index rows = std::clamp<Index>(kQueryHeads / sizes.heads, 3, kSampleRows);
  AttentionComparison training(on, sizes, rows, kSampleRows);
  AttentionComparison decoding(on, sizes, 1, kDecodedKeys);
  training.choose_all_keys();
  training.forward();
  training.backward();
  decoding.choose_all_keys();
  decoding.forward();
  if (sizes.top_k == 0) return;

  for (const bool lopsided : {false, true}) {
    training.choose_spans(sizes.top_k);
    if (lopsided) training.crowd_ranges();
    training.forward();
    training.backward();
  }
  decoding.choose_spans(sizes.top_k);
  decoding.forward();
  decoding.refine(sizes.top_k);
  AttentionComparison few(on, sizes, ceil_div(rows, 8), kSampleRows);
  few.router_losses();
  few.choose_spans(sizes.top_k);
  few.refine(sizes.top_k);
}

}  // namespace spantrain::selftest
