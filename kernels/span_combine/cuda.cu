#include "kernels/cuda/packs.cuh"
#include "kernels/span_combine/gate.h"
#include "kernels/span_combine/span_combine.h"

namespace spantrain::kernels::cuda {
namespace {

// The inputs, typed. A query is one head of one row, and they are numbered row by row.
struct Combination {
  Combination(const CombineInputs& in, const View& out)
      : parts(in.parts),
        lse(in.lse.as<float>()),
        scores(in.scores.as<float>()),
        heads(in.heads),
        queries(out.rows * heads),
        slots(in.lse.columns / heads),
        head_dim(out.columns / heads) {}

  // A query's cells in a matrix that has `each` for each head.
  template <class T>
  __device__ T* cells(Rows<T> matrix, Index query, Index each) const {
    return matrix[query / heads] + query % heads * each;
  }

  __device__ Gate gate(Index query) const {
    return {cells(lse, query, slots), cells(scores, query, slots - 1), slots - 1};
  }

  __device__ PendingPack part(Index query, Index slot, Index column) const {
    return {parts, query / heads, (query % heads * slots + slot) * head_dim + column, head_dim - column};
  }

  Matrix parts;
  Rows<const float> lse, scores;
  Index heads, queries, slots, head_dim;
};

__global__ void combine_parts(Combination in, Matrix out) {
  const PackPlace own = own_pack(in.head_dim);
  const Index query = own.row;
  if (query >= in.queries) return;
  const PendingPack window = in.part(query, 0, own.column);
  const Gate gate = in.gate(query);
  float of_window = gate.spans() == 0 ? 1 : 0;
  Pack sum{};
  for (Index t = 0; t < gate.spans(); ++t) {
    if (!gate.exists(t)) continue;
    const PendingPack part = in.part(query, 1 + t, own.column);
    const Gate::Span span = gate.span(t);
    of_window += expf(span.log_alpha + span.log_of_window);
    sum = sum + expf(span.log_alpha + span.log_of_own) * part.value();
  }
  out.store(query / in.heads, query % in.heads * in.head_dim + own.column, own.count, sum + of_window * window.value());
}

constexpr int kLanesOfQuery = 8;

// along[slot] = d_out . part[slot]
__global__ void project_parts(Combination in, Matrix d_out, Rows<float> along) {
  const Index query = thread_number() / kLanesOfQuery;
  const Index first = lane() % kLanesOfQuery * kPack;
  const Index end = query < in.queries ? in.head_dim : 0;
  for (Index slot = 0; slot < in.slots; ++slot) {
    float sum = 0;
    for (Index column = first; column < end; column += kLanesOfQuery * kPack) {
      const PendingPack part = in.part(query, slot, column);
      const Pack slope = d_out.load(query / in.heads, query % in.heads * in.head_dim + column, end - column);
      sum = add_dot(sum, slope, part.value());
    }
    sum = warp_sum<kLanesOfQuery>(sum);
    if (first == 0 && query < in.queries) in.cells(along, query, in.slots)[slot] = sum;
  }
}

// A thread takes a query. `row_terms` comes in as project_parts() leaves it.
__global__ void weigh_ranges(Combination in, Rows<float> weighted_lse, Rows<float> row_terms, Rows<float> d_scores) {
  const Index query = thread_number();
  if (query >= in.queries) return;
  const Index top_k = in.slots - 1;
  const Gate gate = in.gate(query);
  const float* lse = in.cells(in.lse, query, in.slots);
  float* weighted = in.cells(weighted_lse, query, in.slots);
  float* term = in.cells(row_terms, query, in.slots);
  float* d_score = in.cells(d_scores, query, top_k);
  float* log_c = d_score;  // until the last loop

  const float along_window = term[0];
  float mean_term = 0;
  for (Index t = 0; t < top_k; ++t) {
    const bool exists = gate.exists(t);
    const Gate::Span span = gate.span(t);
    term[1 + t] = exists ? expf(span.log_of_window) * along_window + expf(span.log_of_own) * term[1 + t] : 0;
    weighted[1 + t] = exists && lse[1 + t] != kLogOfZero ? lse[1 + t] - span.log_of_own - span.log_alpha : kInfinity;
    log_c[t] = exists ? span.log_alpha + span.log_of_window : kLogOfZero;
    if (exists) mean_term += expf(span.log_alpha) * term[1 + t];
  }

  const LogSum c(top_k, [&](Index t) { return log_c[t]; });
  const bool has_window = lse[0] != kLogOfZero;
  const bool alone = gate.spans() == 0;
  float window_term = has_window && alone ? along_window : 0;
  for (Index t = 0; t < top_k; ++t) {
    if (!c.is_zero()) window_term += c.share(log_c[t]) * term[1 + t];
    d_score[t] = gate.exists(t) ? gate.alpha(t) * (term[1 + t] - mean_term) : 0;
  }
  term[0] = window_term;
  weighted[0] = has_window ? lse[0] - (alone ? 0 : c.log()) : kInfinity;
}

}  // namespace

void span_combine_forward(const CombineInputs& in, View out) {
  const Combination inputs(in, out);
  launch(combine_parts, a_thread_a_pack(inputs.queries, inputs.head_dim), inputs, out);
}

void span_combine_backward(const CombineInputs& in, View d_out, View weighted_lse, View row_term, View d_scores) {
  const Combination inputs(in, d_out);
  launch(project_parts, a_thread_each(inputs.queries * kLanesOfQuery), inputs, d_out, row_term.as<float>());
  launch(weigh_ranges, a_thread_each(inputs.queries), inputs, weighted_lse.as<float>(), row_term.as<float>(),
         d_scores.as<float>());
}

}  // namespace spantrain::kernels::cuda
