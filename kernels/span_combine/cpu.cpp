#include "kernels/span_combine/span_combine.h"

#include "kernels/span_combine/gate.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/span_combine/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace {

// Calls body(row, head, gate, the head's parts).
template <class Body>
void for_each_head(const CombineInputs& in, const Body& body) {
  const auto parts = in.parts.as<float>();
  const auto lse = in.lse.as<float>();
  const auto scores = in.scores.as<float>();
  const Index slots = in.lse.columns / in.heads;
  const Index width = in.parts.columns / in.heads;
  parallel_rows(in.parts.rows, in.parts.columns + 64 * in.lse.columns, [&](Index row) HWY_ATTR {
    for (Index head = 0; head < in.heads; ++head) {
      body(row, head, Gate(lse[row] + head * slots, scores[row] + head * (slots - 1), slots - 1),
           Rows<const float>{parts[row] + head * width, width / slots});
    }
  });
}

}  // namespace

void combine(const CombineInputs& in, View out) {
  const auto outputs = out.as<float>();
  const Index d = out.columns / in.heads;
  for_each_head(in, [&](Index row, Index head, const Gate& gate, Rows<const float> parts) HWY_ATTR {
    float* to = outputs[row] + head * d;
    std::fill_n(to, d, 0.0F);
    float of_window = gate.spans() == 0 ? 1 : 0;
    for (Index t = 0; t < gate.spans(); ++t) {
      if (!gate.exists(t)) continue;
      const Gate::Span span = gate.span(t);
      of_window += std::exp(span.log_alpha + span.log_of_window);
      add_scaled(std::exp(span.log_alpha + span.log_of_own), parts[1 + t], to, d);
    }
    add_scaled(of_window, parts[0], to, d);
  });
}

void combine_backward(const CombineInputs& in, View d_out, View weighted_lse, View row_term, View d_scores) {
  const auto d_outputs = d_out.as<float>();
  const auto all_lse = in.lse.as<float>();
  const auto all_weighted = weighted_lse.as<float>();
  const auto all_terms = row_term.as<float>();
  const auto all_d_scores = d_scores.as<float>();
  const Index d = d_out.columns / in.heads;
  const Index slots = in.lse.columns / in.heads;
  for_each_head(in, [&](Index row, Index head, const Gate& gate, Rows<const float> parts) HWY_ATTR {
    const float* d_y = d_outputs[row] + head * d;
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

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(combine);
HWY_EXPORT(combine_backward);

void span_combine_forward(const CombineInputs& in, View out) {
  SPANTRAIN_VECTORISED(out.device, combine, CombineInputs{reading(in.parts), in.lse, in.scores, in.heads},
                       writing(out));
}

void span_combine_backward(const CombineInputs& in, View d_out, View weighted_lse, View row_term, View d_scores) {
  SPANTRAIN_VECTORISED(d_out.device, combine_backward, CombineInputs{reading(in.parts), in.lse, in.scores, in.heads},
                       reading(d_out), weighted_lse, row_term, d_scores);
}

}  // namespace spantrain::kernels::cpu
#endif
