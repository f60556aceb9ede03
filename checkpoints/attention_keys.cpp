#include "checkpoints/attention_keys.h"

#include <cmath>

#include "checkpoints/families/config_entry.h"

namespace spantrain::inline checkpoints {
namespace {

using nlohmann::json;

constexpr const char* kWindowKey = "span_attention_sw_index";
constexpr const char* kPositionsKey = "span_attention_positions";
constexpr const char* kSearchKeyKey = "span_attention_search_key";

template <class Spans, class Visit>
void visit_span_fields(Spans& spans, const Visit& visit) {
  visit(spans.top_k, "span_attention_num_spans");
  visit(spans.backward_factor, "span_attention_backward_factor");
  visit(spans.forward_factor, "span_attention_forward_factor");
  visit(spans.search_exponent, "span_attention_search_power");
  visit(spans.span_exponent, "span_attention_span_power");
}

// Beyond the authors' settings. They are written only where they are in use.
template <class Spans, class Visit>
void visit_own_span_fields(Spans& spans, const Visit& visit) {
  visit(spans.search_steps, "span_attention_search_steps");
  visit(spans.dense_below, "span_attention_dense_below");
}

// For pretrained transformers. Each is written only if it is not at its default.
template <class Settings, class Visit>
void visit_conversion_fields(Settings& attention, const Visit& visit) {
  visit(attention.spans.sinks, "span_attention_sinks");
  visit(attention.pooled.width, "span_attention_search_width");
  visit(attention.pooled.layer, "span_attention_search_layer");
  visit(attention.pooled.query_window, "span_attention_search_query_window");
  visit(attention.layers, "span_attention_layers");
}

json changed_conversion_keys(const AttentionSettings& attention) {
  json changed = json::object();
  json defaults;
  const AttentionSettings plain;
  visit_conversion_fields(attention, FieldWriter{changed});
  visit_conversion_fields(plain, FieldWriter{defaults});
  for (const auto& item : defaults.items()) {
    if (changed[item.key()] == item.value()) changed.erase(item.key());
  }
  if (attention.positions == Positions::shifted) changed[kPositionsKey] = "shifted";
  if (attention.search_key == SearchKey::pooled) changed[kSearchKeyKey] = "pooled";
  return changed;
}

bool is_second_choice(const json& object, const char* key, const char* first, const char* second) {
  const ConfigEntry entry = find_entry(object, key);
  if (!entry) return false;
  entry.expect(entry.value() == first || entry.value() == second, fmt::format("{} or {}", first, second));
  return entry.value() == second;
}

void read_window(const ConfigEntry& entry, SpanSettings& spans) {
  Index index = 0;
  entry.read(index);
  spans.validate();
  entry.expect(std::pow(static_cast<double>(index) + 1, 1 / spans.search_exponent) < 0x1p40, "smaller");
  spans.window = SpanGeometry(spans).offset(index + 1);
}

bool searches_as_in_the_paper(const AttentionSettings& attention) {
  return attention.search_levels() == 1 && attention.spans.dense_below == 0;
}

}  // namespace

bool authors_can_compute(const AttentionSettings& attention) {
  return searches_as_in_the_paper(attention) && changed_conversion_keys(attention).empty();
}

void read_attention_keys(const json& object, AttentionSettings& attention) {
  const FieldReader read{object};
  visit_span_fields(attention.spans, read);
  visit_own_span_fields(attention.spans, read);
  visit_conversion_fields(attention, read);
  if (is_second_choice(object, kPositionsKey, "absolute", "shifted")) attention.positions = Positions::shifted;
  if (is_second_choice(object, kSearchKeyKey, "key", "pooled")) attention.search_key = SearchKey::pooled;
  if (const ConfigEntry entry = find_entry(object, kWindowKey)) read_window(entry, attention.spans);
}

void write_attention_keys(const AttentionSettings& attention, json& object) {
  for (const std::string& key : attention_keys()) object.erase(key);
  if (attention.kind == AttentionKind::dense) return;
  visit_span_fields(attention.spans, FieldWriter{object});
  if (!searches_as_in_the_paper(attention)) visit_own_span_fields(attention.spans, FieldWriter{object});
  object[kWindowKey] = SpanGeometry(attention.spans).window_index();
  object.update(changed_conversion_keys(attention));
}

std::vector<std::string> attention_keys() {
  std::vector<std::string> keys{kWindowKey, kPositionsKey, kSearchKeyKey};
  const AttentionSettings attention;
  visit_span_fields(attention.spans, FieldLister{keys});
  visit_own_span_fields(attention.spans, FieldLister{keys});
  visit_conversion_fields(attention, FieldLister{keys});
  return keys;
}

}  // namespace spantrain::inline checkpoints
