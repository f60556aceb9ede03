#include "trainer/step/flops.h"

#include <algorithm>

namespace spantrain {
namespace {

// Multiply-adds of one head's row, in units of the head's size: two for a key attended, one for an anchor scored.
Index attention_work(const AttentionSettings& settings, Index position) {
  const SpanSettings& spans = settings.spans;
  if (settings.kind == AttentionKind::dense || position < spans.dense_below) return 2 * (position + 1);
  const SpanGeometry geometry(spans);
  const Index window = std::min(position + 1, geometry.window());
  const std::vector<Index> offsets = geometry.anchor_offsets(position);
  if (offsets.empty() || spans.top_k == 0) return 2 * window;

  // The middle anchor stands for all, at every level.
  const Index anchor = position - offsets[offsets.size() / 2];
  Index scored = std::ssize(offsets);
  Index kept = std::min(spans.top_k, scored);
  for (Index level = 2; level < spans.search_steps; ++level) {
    const Index keys = geometry.span(position, anchor, level - 1).size();
    const Index anchors = kept * (keys / geometry.stride(position, level) + 1);
    scored += anchors;
    kept = std::min(spans.top_k, anchors);
  }
  return 2 * (window + kept * geometry.span(position, anchor, spans.search_steps - 1).size()) + scored;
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

// The rows that a matrix is applied to, of the `rows` that its layer computes.
double rows_through(const Parameter& matrix, const MoeConfig& moe, Index length, Index rows) {
  // Keys and values are needed for every row, whichever rows are read.
  if (name_matches("[kv]_proj", matrix.name)) return static_cast<double>(length);
  if (name_matches("experts", matrix.name) || matrix.is_stack())
    return static_cast<double>(rows * moe.top_k) / static_cast<double>(moe.experts);
  return static_cast<double>(rows);
}

// Of both passes.
double matrix_multiply_adds(ParameterGroup& group, const ModelConfig& config, Index length, Index rows) {
  const AttentionSettings& attention = config.attention.settings;
  const bool searches = attention.has_router() && attention.spans.dense_below < length;
  double sum = 0;
  for (const Parameter& parameter : group.parameters()) {
    const bool rests = parameter.role == Role::search && !(parameter.trained && searches);
    if (rests || parameter.shape.size() < 2) continue;
    sum += (parameter.frozen ? 2 : 3) * static_cast<double>(parameter.size()) *
           rows_through(parameter, config.moe, length, rows);
  }
  return sum;
}

}  // namespace

double sequence_flops(Model& model, Index length, Index loss_rows, bool skip_unread_rows) {
  const ModelConfig& config = model.config();
  const std::vector<ParameterGroup*> groups = model.groups();
  double sum = matrix_multiply_adds(*groups.back(), config, length, loss_rows);
  // Looking a token up costs nothing, but a tied embedding is also the head.
  if (config.tied_embeddings) sum += matrix_multiply_adds(*groups.front(), config, length, loss_rows);
  Index rows = skip_unread_rows ? loss_rows : length;
  for (Index layer = std::ssize(config.layers) - 1; layer >= 0; --layer) {
    const MixerKind kind = config.layers[layer].kind;
    if (kind == MixerKind::mamba) {
      rows = length;
      const MambaConfig& mamba = config.mamba;
      sum += 3 * 2 * static_cast<double>(length) * static_cast<double>(mamba.heads * mamba.head_dim * mamba.state_size);
    }
    sum += matrix_multiply_adds(*groups[layer + 1], config, length, rows);
    if (kind == MixerKind::attention) {
      sum += 3 * attention_multiply_adds(config.attention, length, rows);
      rows = length;
    }
  }
  return 2 * sum;
}

}  // namespace spantrain
