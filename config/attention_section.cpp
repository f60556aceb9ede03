#include "config/attention_section.h"

#include <algorithm>

#include "layers/attention_settings.h"

namespace spantrain::inline config {
namespace {

// Changing search_steps resets both exponents to its defaults. It is read first, so explicit exponents override those.
Field search_steps_field(SpanSettings& spans) {
  const auto read = [&spans](const Node& node) {
    const Index steps = read_count(node, 2);
    if (steps != spans.search_steps) spans.set_search_steps(steps);
  };
  return {"search_steps", read, count_field("", spans.search_steps, 2).write};
}

// If --set changes search_steps, the exponents in the recipe file no longer apply: they were written for the file's own
// search_steps (2 by default).
void drop_stale_exponents(const Node& section, SpanSettings& spans) {
  const Node* steps = section.find("search_steps");
  if (steps == nullptr || !steps->from_flag || (!steps->replaces && spans.search_steps == 2)) return;
  SpanSettings brought;
  brought.set_search_steps(spans.search_steps);
  const auto is_stale = [&section](const char* key) {
    return section.find(key) != nullptr && !section.find(key)->from_flag;
  };
  if (is_stale("search_exponent")) spans.search_exponent = brought.search_exponent;
  if (is_stale("span_exponent")) spans.span_exponent = brought.span_exponent;
}

Field layers_field(std::vector<Index>& layers) {
  const auto read = [&layers](const Node& node) {
    layers.clear();
    if (node.is(Node::Kind::null) || node.text == "all") return;
    for (const Node& item : read_items(node)) layers.push_back(read_count(item, 0));
    std::ranges::sort(layers);
  };
  const auto write = [&layers] {
    if (layers.empty()) return Node::plain("all");
    Node list = Node::empty(Node::Kind::list);
    for (const Index layer : layers) list.add("", Node::plain(std::to_string(layer)));
    return list;
  };
  return {"layers", read, write};
}

}  // namespace

Field attention_field(AttentionRecipe& attention) {
  AttentionSettings& settings = attention.settings;
  SpanSettings& spans = settings.spans;
  const Fields fields = {choice_field("kind", settings.kind, {"dense", "superlinear"}),
                         search_steps_field(spans),
                         count_field("top_k", spans.top_k, 0),
                         count_field("window", spans.window, 0),
                         number_field("backward_factor", spans.backward_factor, kAnyNumber),
                         number_field("forward_factor", spans.forward_factor, kAnyNumber),
                         number_field("search_exponent", spans.search_exponent, kAnyNumber),
                         number_field("span_exponent", spans.span_exponent, kAnyNumber),
                         count_field("dense_below", spans.dense_below, 0),
                         count_field("sinks", spans.sinks, 0),
                         choice_field("positions", settings.positions, {"absolute", "shifted"}),
                         layers_field(settings.layers),
                         choice_field("search_key", settings.search_key, {"key", "pooled"}),
                         count_field("search_width", settings.pooled.width, 1),
                         count_field("search_layer", settings.pooled.layer, 0),
                         count_field("search_query_window", settings.pooled.query_window, 1),
                         choice_field("router_loss", attention.router_loss, {"none", "needle", "distill"}),
                         number_field("router_weight", attention.router_weight, kNotNegative),
                         boolean_field("router_only", attention.router_only)};
  return checked_section("attention", fields, [&settings](const Node& node) {
    drop_stale_exponents(node, settings.spans);
    try {
      check_attention(settings);
    } catch (const InputError& error) {
      node.blame(error);
    }
  });
}

}  // namespace spantrain::inline config
