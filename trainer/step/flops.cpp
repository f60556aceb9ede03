#include "trainer/step/flops.h"

#include <algorithm>

#include "layers/attention_settings.h"

namespace spantrain::inline step {
namespace {

// Multiply-adds of one head's row, in units of the head's size: two for a key attended, one for an anchor scored.
// A pooled search is left out: all layers and heads share it, so it is a small part.
Index attention_work(const AttentionSettings& settings, Index position) {
  const SpanSettings& spans = settings.spans;
  if (settings.kind == AttentionKind::dense || position < spans.dense_below) return 2 * (position + 1);
  const SpanGeometry geometry(spans);
  const Index window = std::min(position + 1, geometry.window() + spans.sinks);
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
  return 2 * (window + kept * geometry.span(position, anchor, spans.search_steps - 1).size()) +
         (settings.search_key == SearchKey::key ? scored : 0);
}

// For the last `rows` positions, from a sample of them.
double attention_multiply_adds(const ModelConfig& config, const LayerSpec& layer, Index length, Index rows) {
  AttentionConfig attention = config.attention;
  if (!std::ranges::binary_search(searching_layers(attention.settings, config), layer.index))
    attention.settings.spans.top_k = 0;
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

double matrix_multiply_adds(ParameterGroup& group, const ModelConfig& config, Index length, Index rows,
                            bool backward = true) {
  const AttentionSettings& attention = config.attention.settings;
  const bool searches = attention.has_router() && attention.spans.dense_below < length;
  double sum = 0;
  for (const Parameter& parameter : group.parameters()) {
    const bool rests = parameter.role == ParameterRole::search && !(parameter.trained && searches);
    if (rests || parameter.shape.size() < 2) continue;
    const int products = !backward ? 1 : parameter.frozen ? 2 : 3;
    sum += products * static_cast<double>(parameter.size()) * rows_through(parameter, config.moe, length, rows);
  }
  return sum;
}

double scan_multiply_adds(const MambaConfig& mamba, Index length) {
  return 2 * static_cast<double>(length) * static_cast<double>(mamba.heads * mamba.head_dim * mamba.state_size);
}

}  // namespace

double router_only_flops(Model& model, Index length, RouterLoss loss) {
  const ModelConfig& config = model.config();
  const Index last = layers_with_router_loss(config, loss).back();
  double sum = 0;
  for (Index i = 0; i < std::ssize(config.layers) && config.layers[i].index < last; ++i) {
    const LayerSpec& layer = config.layers[i];
    sum += matrix_multiply_adds(*model.groups()[i + 1], config, length, length, false);
    if (layer.kind == MixerKind::mamba) sum += scan_multiply_adds(config.mamba, length);
    if (layer.kind == MixerKind::attention) sum += attention_multiply_adds(config, layer, length, length);
  }
  for (const Parameter* parameter : model.parameters()) {
    if (parameter->role == ParameterRole::search && parameter->trained)
      sum += static_cast<double>(3 * parameter->size() * length);
  }
  return 2 * sum;
}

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
      sum += 3 * scan_multiply_adds(config.mamba, length);
    }
    sum += matrix_multiply_adds(*groups[layer + 1], config, length, rows);
    if (kind == MixerKind::attention) {
      sum += 3 * attention_multiply_adds(config, config.layers[layer], length, rows);
      rows = length;
    }
  }
  return 2 * sum;
}

}  // namespace spantrain::inline step
