#include "trainer/training/flops.h"

#include <algorithm>

#include "checkpoints/stored_tensor.h"

namespace spantrain {
namespace {

// Multiply-adds of one head's row, in units of the head's size: two for a key attended, one for an anchor scored.
Index attention_work(const AttentionSettings& settings, Index position) {
  if (settings.kind == AttentionKind::dense) return 2 * (position + 1);
  const SpanGeometry geometry(settings.spans);
  const std::vector<Index> offsets = geometry.anchor_offsets(position);
  const Index anchors = std::ssize(offsets);
  const Index span = anchors == 0 ? 0 : geometry.span(position, position - offsets[anchors / 2]).size();
  return 2 * (std::min(position + 1, geometry.window()) + std::min(settings.spans.top_k, anchors) * span) + anchors;
}

// For the last `rows` positions, from a sample of them.
double attention_multiply_adds(const AttentionConfig& attention, Index length, Index rows) {
  constexpr Index kSamples = 32;
  Index work = 0;
  for (Index sample = 0; sample < kSamples; ++sample) {
    work += attention_work(attention.settings, length - rows + rows * (2 * sample + 1) / (2 * kSamples));
  }
  return static_cast<double>(work) / kSamples * static_cast<double>(rows * attention.heads * attention.head_dim);
}

// Keys and values are needed for every row, whichever rows are read.
double matrix_multiply_adds(ParameterGroup& group, Index length, Index rows) {
  double sum = 0;
  for (const Parameter& parameter : group.parameters()) {
    if (!parameter.present || !parameter.trained || parameter.shape.size() < 2) continue;
    const bool every_row = parameter.name.ends_with(".k_proj.weight") || parameter.name.ends_with(".v_proj.weight");
    sum += static_cast<double>(element_count(parameter.shape)) * static_cast<double>(every_row ? length : rows);
  }
  return sum;
}

}  // namespace

double sequence_flops(Model& model, Index length, Index loss_rows, bool skip_unread_rows) {
  const ModelConfig& config = model.config();
  const std::vector<ParameterGroup*> groups = model.groups();
  double sum = matrix_multiply_adds(*groups.back(), length, loss_rows);
  Index rows = skip_unread_rows ? loss_rows : length;
  for (Index layer = std::ssize(config.pattern) - 1; layer >= 0; --layer) {
    const char kind = config.pattern[layer];
    if (kind == 'M') {
      rows = length;
      const MambaConfig& mamba = config.mamba;
      sum += 2 * static_cast<double>(length) * static_cast<double>(mamba.heads * mamba.head_dim * mamba.state_size);
    }
    sum += matrix_multiply_adds(*groups[layer + 1], length, rows);
    if (kind == '*') {
      sum += attention_multiply_adds(config.attention, length, rows);
      rows = length;
    }
  }
  return 3 * 2 * sum;
}

}  // namespace spantrain
