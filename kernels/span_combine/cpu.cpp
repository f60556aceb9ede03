#include "kernels/span_combine/span_combine.h"

#include "kernels/span_combine/gate.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/span_combine/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace {

// Calls body(row, head, gate, the head's parts, worker).
template <class T, class Body>
void for_each_head(const CombineInputs& in, Rows<T> parts, const Body& body) {
  const auto lse = in.lse.as<float>();
  const auto scores = in.scores.as<float>();
  const Index slots = in.lse.columns / in.heads;
  const Index width = in.parts.columns / in.heads;
  const Partition tasks = partition_rows(in.parts.rows, in.parts.columns + 64 * in.lse.columns);
  parallel_for(tasks.size(), [&](Index task, int worker) HWY_ATTR {
    const Range rows = tasks[task];
    for (Index row = rows.begin; row < rows.end; ++row) {
      for (Index head = 0; head < in.heads; ++head) {
        body(row, head, Gate(lse[row] + head * slots, scores[row] + head * (slots - 1), slots - 1),
             Rows<const T>{parts[row] + head * width, width / slots}, worker);
      }
    }
  });
}

template <class T>
void combine_rows(const CombineInputs& in, Rows<T> all_parts, Rows<T> outputs, Index d) {
  const WorkerTiles sums(1, d);
  for_each_head(in, all_parts, [&](Index row, Index head, const Gate& gate, Rows<const T> parts, int worker) HWY_ATTR {
    float* sum = sums[worker][0];
    std::fill_n(sum, d, 0.0F);
    float of_window = gate.spans() == 0 ? 1 : 0;
    for (Index t = 0; t < gate.spans(); ++t) {
      if (!gate.exists(t)) continue;
      const Gate::Span span = gate.span(t);
      of_window += std::exp(span.log_alpha + span.log_of_window);
      add_scaled(std::exp(span.log_alpha + span.log_of_own), parts[1 + t], sum, d);
    }
    add_scaled(of_window, parts[0], sum, d);
    convert_row(sum, outputs[row] + head * d, d);
  });
}

template <class T>
void combine_gradient_rows(const CombineInputs& in, Rows<T> all_parts, View d_out, View weighted_lse, View row_term,
                           View d_scores) {
  const auto d_outputs = rows_like(all_parts, d_out);
  const auto all_lse = in.lse.as<float>();
  const auto all_weighted = weighted_lse.as<float>();
  const auto all_terms = row_term.as<float>();
  const auto all_d_scores = d_scores.as<float>();
  const Index d = d_out.columns / in.heads;
  const Index slots = in.lse.columns / in.heads;
  for_each_head(in, all_parts, [&](Index row, Index head, const Gate& gate, Rows<const T> parts, int) HWY_ATTR {
    const T* d_y = d_outputs[row] + head * d;
    const float* lse = all_lse[row] + head * slots;
    float* weighted = all_weighted[row] + head * slots;
    float* term = all_terms[row] + head * slots;
    float* d_score = all_d_scores[row] + head * (slots - 1);
    std::fill_n(weighted, slots, kInfinity);
    std::fill_n(term, slots, 0.0F);

    // d_score holds log c until the last loop.
    std::fill_n(d_score, slots - 1, kLogOfZero);
    const float along_window = dot(d_y, parts[0], d);
    float mean_term = 0;
    for (Index t = 0; t < gate.spans(); ++t) {
      if (!gate.exists(t)) continue;
      const Gate::Span span = gate.span(t);
      term[1 + t] = std::exp(span.log_of_window) * along_window + std::exp(span.log_of_own) * dot(d_y, parts[1 + t], d);
      if (lse[1 + t] != kLogOfZero) weighted[1 + t] = lse[1 + t] - span.log_of_own - span.log_alpha;
      d_score[t] = span.log_alpha + span.log_of_window;
      mean_term += std::exp(span.log_alpha) * term[1 + t];
    }

    const LogSum c(gate.spans(), [&](Index t) { return d_score[t]; });
    if (lse[0] != kLogOfZero) {
      weighted[0] = gate.spans() == 0 ? lse[0] : lse[0] - c.log();
      term[0] = gate.spans() == 0 ? along_window : 0;
    }
    for (Index t = 0; t < slots - 1; ++t) {
      if (!c.is_zero()) term[0] += c.share(d_score[t]) * term[1 + t];
      d_score[t] = gate.exists(t) ? gate.alpha(t) * (term[1 + t] - mean_term) : 0;
    }
  });
}

}  // namespace

void combine(const CombineInputs& in, View out) {
  with_rows(in.parts,
            [&](auto parts) HWY_ATTR { combine_rows(in, parts, rows_like(parts, out), out.columns / in.heads); });
}

void combine_backward(const CombineInputs& in, View d_out, View weighted_lse, View row_term, View d_scores) {
  with_rows(in.parts,
            [&](auto parts) HWY_ATTR { combine_gradient_rows(in, parts, d_out, weighted_lse, row_term, d_scores); });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(combine);
HWY_EXPORT(combine_backward);

void span_combine_forward(const CombineInputs& in, View out) { SPANTRAIN_VECTORISED(out.device, combine, in, out); }

void span_combine_backward(const CombineInputs& in, View d_out, View weighted_lse, View row_term, View d_scores) {
  SPANTRAIN_VECTORISED(d_out.device, combine_backward, in, d_out, weighted_lse, row_term, d_scores);
}

}  // namespace spantrain::kernels::cpu
#endif
