#include "kernels/cpu/bf16_path.h"
#include "kernels/range_attention/range_attention.h"
#include "kernels/router_loss/router_loss.h"
#include "kernels/span_combine/span_combine.h"
#include "kernels/span_search/span_search.h"
#include "tests/kernels/attention_chain.h"

namespace spantrain::testing {
namespace {

using reference::kInfinity;
using reference::Real;
using reference::tabulate;

// A softmax's gradient is a difference of terms near 1, so rounding is left where the true value is nearly zero.
constexpr Tolerance kSoftmaxTolerance{.absolute = 1e-5};

Range draw_range(Trial& trial, const RangeCase& shape, Index row) {
  if (shape.ranges == Ranges::causal) return {0, shape.keys - shape.rows + row + 1};
  if (shape.ranges == Ranges::crowded) return {10 + trial.below(4), shape.keys - trial.below(4)};
  const Index begin = trial.below(shape.keys);
  return {begin, trial.below(8) == 0 ? begin : begin + 1 + trial.below(shape.keys - begin)};
}

// Constants that `dtype` holds exactly, for a result of one reference to be the input of a kernel and of its reference.
Matrix rounded(const Matrix& values, DType dtype = DType::fp32) {
  return tabulate(values.rows, values.columns,
                  [&](Index i, Index j) { return reference::rounded_to(dtype, values(i, j).value); });
}

// What a router's loss starts from: every anchor of every query, with its score and its span.
struct AllAnchors {
  std::vector<Query> queries;
  Heads heads;
  reference::Search search;
  IndexMatrix ranges;

  AllAnchors(Trial& trial, const SpanCase& shape)
      : queries(queries_of(shape)),
        heads(draw_heads(trial, shape)),
        search(
            reference::span_search(heads, shape.settings, queries, offsets_table(shape.settings, queries).rows, false)),
        ranges(reference::key_ranges(shape.settings, queries, search.anchors, shape.heads)) {}
};

// `make_targets` runs the kernel that should give `merits`.
void check_router_loss(Trial& trial, const Matrix& scores, const reference::Merits& merits,
                       const std::function<void(Operands&, const kernels::RouterTargets&)>& make_targets) {
  constexpr float kScale = 0.5F;
  const Matrix losses = reference::router_loss(scores, merits);
  trial.backpropagate(losses, Matrix(losses.rows, losses.columns, kScale));
  const auto run_kernels = [&](Operands& on) {
    const kernels::RouterTargets targets{on.output("log_merit", merits.log_merit), on.output("weight", merits.weight)};
    make_targets(on, targets);
    kernels::router_loss(on.input(scores), targets, kScale, on.output("losses", losses),
                         on.output("d_scores", trial.gradient(scores)));
  };
  Trial::run(run_kernels, kSoftmaxTolerance);
}

}  // namespace

void check_span_search(Trial& trial, const SpanCase& shape) {
  const DType type = trial.precision();
  const std::vector<Query> queries = queries_of(shape);
  const Heads heads = draw_heads(trial, shape);
  const IndexMatrix places = places_table(shape.settings, queries);
  const IndexMatrix offsets = offsets_table(shape.settings, queries);
  for (const bool choose : {true, false}) {
    const reference::Search search =
        reference::span_search(heads, shape.settings, queries, choose ? shape.settings.top_k : offsets.rows, choose);
    const Matrix d_scores = trial.normal(search.scores.rows, search.scores.columns);
    trial.backpropagate(search.scores, d_scores);
    Trial::run([&](Operands& on) {
      const kernels::SearchInputs in{on.input(heads.search_q, type), on.input(heads.k, type), shape.head_dim};
      (choose ? kernels::span_search_forward : kernels::score_all_anchors)(in, on.input(places), on.input(offsets),
                                                                           on.output("anchors", search.anchors),
                                                                           on.output("scores", search.scores));
      kernels::span_search_backward(in, on.input(search.anchors), on.input(d_scores),
                                    on.output("d_search_q", trial.gradient(heads.search_q), type),
                                    on.added_to("d_k", trial.gradient(heads.k), type));
    });
  }
}

void check_key_ranges(Trial& trial, const SpanCase& shape) {
  const AllAnchors all(trial, shape);
  const IndexMatrix places = places_table(shape.settings, all.queries);
  Trial::run([&](Operands& on) {
    kernels::key_ranges(on.input(places), on.input(all.search.anchors), shape.heads, reference::window(shape.settings),
                        on.output("ranges", all.ranges));
  });
}

void check_range_attention(Trial& trial, const RangeCase& shape) {
  const DType type = trial.precision();
  const Index size = shape.head_dim;
  const Index pairs = shape.heads * shape.slots;
  const Heads heads{trial.normal(shape.rows, shape.heads * size),
                    {},
                    trial.normal(shape.keys, shape.kv_heads * size),
                    trial.normal(shape.keys, shape.kv_heads * size),
                    size};
  IndexMatrix ranges(shape.rows, 2 * pairs);
  for (Index i = 0; i < shape.rows * pairs; ++i)
    set_range(ranges, i / pairs, i % pairs, draw_range(trial, shape, i / pairs));
  const reference::RangeResults results = reference::range_attention(heads, ranges);

  // The loss is the sum over ranges of weight * (d_out . part), where a weight may be zero.
  const Matrix d_out = trial.normal(shape.rows, shape.heads * size);
  const Matrix weights =
      trial.draw(shape.rows, pairs, [](Random& random) { return static_cast<double>(random.below(5)) / 4; });
  const auto d_out_of = [&](Index row, Index pair) { return d_out.part(row, pair / shape.slots, size); };
  const Matrix row_term = tabulate(shape.rows, pairs, [&](Index row, Index pair) {
    return dot(d_out_of(row, pair), results.parts.part(row, pair, size));
  });
  const Matrix weighted_lse = tabulate(shape.rows, pairs, [&](Index row, Index pair) -> Real {
    return range_at(ranges, row, pair).empty() ? kInfinity : results.lse(row, pair) - log(weights(row, pair));
  });
  trial.backpropagate(row_term, weights);

  const auto run_kernels = [&](Operands& on) {
    // Tensor cores and the CPU's bf16 tiles take the softmax's weights, and the scores' gradients, rounded to bf16.
    const bool rounds =
        on.device() == Device::cuda ? size == 64 || size == 128 : size % 2 == 0 && uses_tiles(kernels::bf16_path());
    if (type == DType::bf16 && rounds) on.widen_tolerance(reference::kBf16Rounding);
    const kernels::AttentionInputs in{on.input(heads.q, type), on.input(heads.k, type), on.input(heads.v, type),
                                      on.input(ranges), size};
    kernels::range_attention_forward(in, on.output("out", results.parts, type), on.output("lse", results.lse));
    kernels::range_attention_forward(in, {}, on.output("lse alone", results.lse));
    const View d_q = on.output("d_q", trial.gradient(heads.q), type);
    kernels::range_attention_backward(
        in, on.input(d_out, type), on.input(weighted_lse), on.input(row_term),
        {d_q, shape.slots == 1 ? d_q : on.scratch(shape.rows, pairs * size, type),
         on.added_to("d_k", trial.gradient(heads.k), type), on.added_to("d_v", trial.gradient(heads.v), type)});
  };
  Trial::run(run_kernels, kSoftmaxTolerance);
}

void check_span_combine(Trial& trial, const SpanCase& shape) {
  const DType type = trial.precision();
  const std::vector<Query> queries = queries_of(shape);
  const Heads heads = draw_heads(trial, shape);
  const reference::Search search = reference::span_search(heads, shape.settings, queries, shape.settings.top_k, true);
  const reference::RangeResults exact =
      reference::range_attention(heads, reference::key_ranges(shape.settings, queries, search.anchors, shape.heads));
  const reference::RangeResults results{rounded(exact.parts, type), rounded(exact.lse)};
  const Matrix d_out = trial.normal(heads.q.rows, heads.q.columns);
  const reference::Combination combined = reference::span_combine(results, search.scores, d_out, shape.heads);
  trial.backpropagate(combined.out, d_out);
  const auto run_kernels = [&](Operands& on) {
    const kernels::CombineInputs in{on.input(results.parts, type), on.input(results.lse), on.input(search.scores),
                                    shape.heads};
    kernels::span_combine_forward(in, on.output("out", combined.out, type));
    kernels::span_combine_backward(in, on.input(d_out, type), on.output("weighted_lse", combined.weighted_lse),
                                   on.output("row_term", combined.row_term),
                                   on.output("d_scores", trial.gradient(search.scores)));
  };
  Trial::run(run_kernels, kSoftmaxTolerance);
}

void check_superlinear_attention(Trial& trial, const SpanCase& shape) {
  const Heads heads = draw_heads(trial, shape);
  const Matrix out = reference::superlinear_attention(heads, shape.settings, starts_of(shape.lengths));
  const Matrix d_out = trial.normal(out.rows, out.columns);
  trial.backpropagate(out, d_out);
  const Heads gradients{trial.gradient(heads.q), trial.gradient(heads.search_q), trial.gradient(heads.k),
                        trial.gradient(heads.v)};
  const auto run_kernels = [&](Operands& on) {
    AttentionChain chain(on, heads, shape.settings, queries_of(shape));
    chain.forward(on.output("out", out));
    chain.backward(d_out, gradients);
  };
  Trial::run(run_kernels, kSoftmaxTolerance);
}

void check_needle_loss(Trial& trial, const SpanCase& shape) {
  const AllAnchors all(trial, shape);
  IndexMatrix needles(all.ranges.rows, 2);
  for (Index row = 0; row < needles.rows; ++row) {  // empty, in the window, across its edge, or before it
    const Query& query = all.queries[row];
    const Index begin = query.first_key() + trial.below(query.position + 1);
    set_range(needles, row, 0, {begin, std::min(begin + trial.below(9), query.own_key + 1)});
  }
  check_router_loss(trial, all.search.scores, reference::needle_targets(all.ranges, needles, shape.heads),
                    [&](Operands& on, const kernels::RouterTargets& targets) {
                      kernels::needle_targets(on.input(all.ranges), on.input(needles), targets);
                    });
}

void check_distill_loss(Trial& trial, const SpanCase& shape) {
  const AllAnchors all(trial, shape);
  const Matrix range_lse = rounded(reference::range_attention(all.heads, all.ranges).lse);
  const Matrix dense_lse = rounded(tabulate(all.ranges.rows, shape.heads, [&](Index row, Index head) {
    return attend(all.heads, row, head, {{all.queries[row].first_key(), all.queries[row].own_key + 1}}).lse;
  }));
  check_router_loss(trial, all.search.scores, reference::distill_targets(range_lse, dense_lse),
                    [&](Operands& on, const kernels::RouterTargets& targets) {
                      kernels::distill_targets(on.input(range_lse), on.input(dense_lse), targets);
                    });
}

}  // namespace spantrain::testing
