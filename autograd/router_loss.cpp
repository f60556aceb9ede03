#include "autograd/router_loss.h"

#include <algorithm>
#include <functional>
#include <optional>
#include <utility>

#include "autograd/repeat.h"
#include "autograd/router_targets.h"
#include "kernels/chunk_size.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/embedding/embedding.h"
#include "kernels/span_refine/span_refine.h"
#include "kernels/span_search/span_search.h"
#include "kernels/total/total.h"

namespace spantrain::ops {
namespace {

// The number of (row, head, anchor) triples in a chunk, so that memory stays bounded when every row carries loss.
constexpr Index kChunkAnchors = Index{1} << 18;

// Each row is the result of one kernels::total.
std::vector<double> read_totals(const Tensor& totals) {
  const std::vector<float> parts = totals.download();
  std::vector<double> sums(totals.rows());
  for (Index row = 0; row < totals.rows(); ++row) sums[row] = kernels::joined_total(&parts[row * kernels::kTotalParts]);
  return sums;
}

// The most anchors of one head at any level.
Index most_judged_anchors(const QueryLayout& layout) {
  Index most = layout.offsets.rows();
  Index parents = layout.top_k;
  for (const QueryLayout::Level& level : layout.further)
    most = std::max(most, std::exchange(parents, level.top_k) * level.span_anchors);
  return most;
}

// The queries that can have a loss: under `needle`, only those that have a needle.
struct JudgedQueries {
  JudgedQueries(const LossQueries& queries, const RouterTask& task, RouterLoss loss) {
    if (loss == RouterLoss::distill) all = queries;
    for (size_t i = 0; loss == RouterLoss::needle && i < task.needles.size(); ++i) {
      if (task.needles[i].empty()) continue;
      all.rows.push_back(queries.rows[i]);
      all.places.push_back(queries.places[i]);
      needles.push_back(task.needles[i]);
    }
  }

  Index size() const { return std::ssize(all.rows); }

  LossQueries all;
  std::vector<Range> needles;
};

// The inputs and targets of one layer's router loss. Its chunks are ranges of the judged queries.
class RouterJudge {
 public:
  RouterJudge(Tensor q, Tensor k, QueryLayout layout, const LossQueries& queries, const RouterTask& task)
      : q_(std::move(q)),
        k_(std::move(k)),
        layout_(std::move(layout)),
        queries_(queries, task, task.loss),
        task_(task) {
    if (!idle()) rows_ = Tensor::of_indices(queries_.all.rows, 1, layout_.places.device());
  }

  bool idle() const { return layout_.top_k == 0 || queries_.size() == 0; }
  const QueryLayout& layout() const { return layout_; }
  const Tensor& rows() const { return rows_; }
  std::span<const QueryPlace> places(Range chunk) const {
    return std::span(queries_.all.places).subspan(chunk.begin, chunk.size());
  }
  float gradient_scale() const { return static_cast<float>(task_.gradient_scale / sharers()); }

  // The targets of a chunk's anchors, given with the places of their level.
  std::function<RouterTargets(const Tensor& places, const Tensor& anchors)> targets_of(Range chunk) const {
    if (task_.loss == RouterLoss::distill)
      return std::bind_front(&DenseTeacher::targets, DenseTeacher(q_, k_, layout_, rows_.slice_rows(chunk)));
    return [this, chunk](const Tensor& places, const Tensor& anchors) {
      return needle_targets(layout_.ranges(places, anchors), layout_.heads,
                            std::span(queries_.needles).subspan(chunk.begin, chunk.size()));
    };
  }

  // Adds the losses that `judge` returns for each chunk to the stats.
  void add_losses(Tape& tape, const std::function<Tensor(Range chunk)>& judge) const {
    const Index size =
        std::max<Index>(chunk_size(rows_.device(), kChunkAnchors) / (layout_.heads * most_judged_anchors(layout_)), 1);
    const Tensor totals(ceil_div(rows_.rows(), size), kernels::kTotalParts, DType::fp32, rows_.device());
    for (Index i = 0; i < totals.rows(); ++i)
      kernels::total(judge({i * size, std::min((i + 1) * size, rows_.rows())}), totals.slice_rows({i, i + 1}));
    tape.afterwards([totals, sharers = sharers(), stats = task_.stats] {
      for (const double total : read_totals(totals)) stats->loss += total / sharers;
    });
  }

 private:
  double sharers() const { return static_cast<double>(layout_.heads * task_.layers); }

  Tensor q_;
  Tensor k_;
  QueryLayout layout_;
  JudgedQueries queries_;
  const RouterTask& task_;
  Tensor rows_;
};

// The keys as a search reads them, and where their gradient is summed. The CPU's search computes in fp32, and would
// widen every key and its gradient again for each chunk.
class SearchedKeys {
 public:
  explicit SearchedKeys(const Variable& k) : values(k.value), sum(k.gradient->sum()) {
    if (values.dtype() == DType::fp32 || imitated(values.device()) != Device::cpu) return;
    narrow_sum_ = sum;
    for (Tensor* tensor : {&values, &sum}) {
      const Tensor narrow = std::exchange(*tensor, Tensor(sum.rows(), sum.columns(), DType::fp32, sum.device()));
      kernels::copy(narrow, *tensor);
    }
  }

  void store_gradient() const {
    if (narrow_sum_.defined()) kernels::copy(sum, narrow_sum_);
  }

  Tensor values;
  Tensor sum;

 private:
  Tensor narrow_sum_;
};

// The loss of a search with a query for each head, level by level.
class LevelLosses {
 public:
  LevelLosses(const RouterJudge& judge, const SearchQueries& search_q, const Variable& k)
      : judge_(judge), layout_(judge.layout()), search_q_(search_q), keys_(k) {
    for (const Variable& level : search_q.levels)
      d_searching_.push_back(level.value.sibling(judge.rows().rows(), level.value.columns()));
  }

  // [rows, levels H]
  Tensor losses_of(Range chunk) const {
    const Index heads = layout_.heads;
    const Tensor rows = judge_.rows().slice_rows(chunk);
    const auto targets_of = judge_.targets_of(chunk);
    Tensor losses(rows.rows(), layout_.levels() * heads, DType::fp32, rows.device());
    Tensor parents;  // the ranges in which a further level is judged
    for (Index level = 1; level <= layout_.levels(); ++level) {
      const QueryLayout::Level* further = level > 1 ? &layout_.further[level - 2] : nullptr;
      const Tensor places = rows_of(further != nullptr ? further->places : layout_.places, rows);
      const Tensor searching = rows_of(search_q_.levels.at(level - 1).value, rows);
      const kernels::SearchInputs search{searching, keys_.values, layout_.head_dim, layout_.dense_below};
      const Index each = further != nullptr ? top_k_at(level - 1) * further->span_anchors : layout_.offsets.rows();
      const Tensor anchors = rows.sibling(rows.rows(), heads * each);
      const Tensor scores = losses.sibling(anchors.rows(), anchors.columns());
      if (further != nullptr) {
        kernels::score_span_anchors(search, {places, rows_of(further->strides, rows), parents}, anchors, scores);
      } else {
        kernels::score_all_anchors(search, places, layout_.offsets, anchors, scores);
      }

      const RouterTargets targets = targets_of(places, anchors);
      const Tensor d_scores = scores.sibling(scores.rows(), scores.columns());
      kernels::router_loss(scores, targets.views(), judge_.gradient_scale(),
                           losses.slice_columns({(level - 1) * heads, level * heads}), d_scores);
      kernels::span_search_backward(search, anchors, d_scores, d_searching_[level - 1].slice_rows(chunk), keys_.sum);
      if (level == layout_.levels()) break;

      const Tensor chosen = rows.sibling(rows.rows(), heads * top_k_at(level));
      kernels::guided_parents(anchors, scores, targets.views(), chosen);
      parents = layout_.ranges(places, chosen);
    }
    return losses;
  }

  // After the last chunk.
  void store_gradients() const {
    keys_.store_gradient();
    for (Index i = 0; i < layout_.levels(); ++i)
      kernels::embedding_backward(judge_.rows(), d_searching_[i], search_q_.levels[i].gradient->sum());
  }

 private:
  Index top_k_at(Index level) const { return level == 1 ? layout_.top_k : layout_.further[level - 2].top_k; }

  const RouterJudge& judge_;
  const QueryLayout& layout_;
  const SearchQueries& search_q_;
  SearchedKeys keys_;
  std::vector<Tensor> d_searching_;  // of the judged rows, one for each level
};

// [n, A], as kernels::score_all_anchors gives them for one head.
Tensor list_anchors(std::span<const QueryPlace> places, const QueryLayout& layout) {
  std::vector<Index> table;
  for (const auto [own_key, position] : places) {
    for (const SpanGeometry::Cell& cell : layout.cells)
      table.push_back(position >= std::max(cell.offset, layout.dense_below) ? own_key - cell.offset : -1);
  }
  return Tensor::of_indices(table, std::ssize(layout.cells), layout.places.device());
}

// Returns the losses [rows, H]: each head judges the same scores.
Tensor shared_losses(const RouterJudge& judge, Range chunk, const Variable& all_scores) {
  const QueryLayout& layout = judge.layout();
  const Range anchors{0, layout.offsets.rows()};  // a layout of some rows may have fewer than the search
  const Tensor rows = judge.rows().slice_rows(chunk);
  const RouterTargets targets =
      judge.targets_of(chunk)(rows_of(layout.places, rows),
                              repeat_columns(list_anchors(judge.places(chunk), layout), anchors.end, layout.heads));

  Tape tape(true);
  const Variable scores = tape.output(rows_of(all_scores.value.slice_columns(anchors), rows));
  const Variable of_heads = repeat_columns(tape, scores, anchors.end, layout.heads);
  Tensor losses = targets.weight.sibling(rows.rows(), layout.heads);
  kernels::router_loss(of_heads.value, targets.views(), judge.gradient_scale(), losses, of_heads.gradient->sum());
  tape.backward();
  kernels::embedding_backward(rows, scores.gradient->take(), all_scores.gradient->sum().slice_columns(anchors));
  return losses;
}

}  // namespace

void router_loss(Tape& tape, const SearchQueries& search_q, const Variable& k, const Tensor& q,
                 const QueryLayout& layout, const LossQueries& queries, const RouterTask& task) {
  const RouterJudge judge(q, k.value, layout, queries, task);
  if (judge.idle()) return;
  tape.record([&tape, judge, search_q, k] {
    const LevelLosses levels(judge, search_q, k);
    judge.add_losses(tape, [&](Range chunk) { return levels.losses_of(chunk); });
    levels.store_gradients();
  });
}

void router_loss(Tape& tape, const SharedSearch& search, const Tensor& k, const Tensor& q, const QueryLayout& layout,
                 const LossQueries& queries, const RouterTask& task) {
  const RouterJudge judge(q, k, layout, queries, task);
  if (judge.idle()) return;
  tape.record([&tape, judge, all_scores = search.all_scores] {
    judge.add_losses(tape, [&](Range chunk) { return shared_losses(judge, chunk, all_scores); });
  });
}

void count_hits(Tape& tape, const Routing& routing, const QueryLayout& layout, const LossQueries& queries,
                const RouterTask& task) {
  const JudgedQueries judged(queries, task, RouterLoss::needle);
  if (judged.size() == 0) return;
  tape.record([&tape, ranges = routing.ranges, layout, judged, stats = task.stats] {
    for (Index i = 0; i < judged.size(); ++i) {
      const auto [own_key, position] = judged.all.places[i];
      if (judged.needles[i].begin <= own_key - layout.window && position >= layout.dense_below)
        stats->searches += layout.heads;
    }
    const Tensor rows = Tensor::of_indices(judged.all.rows, 1, ranges.device());
    const Tensor hits(1, kernels::kTotalParts, DType::fp32, ranges.device());
    kernels::total(needle_targets(rows_of(ranges, rows), layout.heads, judged.needles).weight, hits);
    tape.afterwards([hits, stats] { stats->hits += static_cast<Index>(read_totals(hits).front()); });
  });
}

}  // namespace spantrain::ops
