#include "config/stages.h"

#include <algorithm>

#include "config/data_section.h"
#include "config/sections.h"
#include "core/text.h"
#include "layers/attention_settings.h"

namespace spantrain::inline config {
namespace {

// Token ids live in host memory, outside of the pool and its estimate.
constexpr Index kMostStepTokens = Index{256} << 20;
constexpr Index kMostMicroBatchTokens = Index{64} << 20;
constexpr Index kDefaultMicroBatchTokens = Index{64} << 10;

Fields until_fields(Until& until) {
  return {number_field("accuracy", until.accuracy, kShare), number_field("hit_rate", until.hit_rate, kShare),
          number_field("loss", until.loss, kNotNegative), count_field("over", until.over, 1),
          count_field("min_steps", until.min_steps, 0)};
}

Field until_field(std::optional<Until>& until) {
  const auto read = [&until](const Node& node) {
    if (node.is(Node::Kind::null)) return;
    Until& goals = until.emplace();
    read_fields(node, until_fields(goals));
    if (!goals.accuracy && !goals.hit_rate && !goals.loss) node.refuse("give a goal: accuracy, hit_rate or loss");
  };
  const auto write = [&until] {
    Node node = until ? write_fields(until_fields(*until)) : Node();
    std::erase_if(node.children, [](const Node& goal) { return goal.is(Node::Kind::null); });
    return node;
  };
  return {"until", read, write};
}

Field name_field(std::string& name) {
  const auto read = [&name](const Node& node) {
    name = node.is(Node::Kind::null) ? "" : read_string(node);
    const auto is_control = [](unsigned char letter) { return letter < 0x20 || letter == 0x7f; };
    if (std::ranges::any_of(name, is_control)) node.refuse("a name is one line of printable text");
  };
  return {"name", read, [&name] { return name.empty() ? Node() : Node::string(name); }};
}

// A resolved recipe has `steps` in place of `epochs`.
Field epochs_field(double& epochs) {
  const auto read = [&epochs](const Node& node) {
    epochs = node.is(Node::Kind::null) ? 0 : read_number(node, kPositive);
  };
  return {"epochs", read, [] { return Node(); }};
}

// `steps` given by --set replaces the file's `epochs`, and the other way round.
void choose_duration(const Node& node, Stage& stage) {
  const Node* steps = node.find("steps");
  if (steps == nullptr && stage.epochs == 0) node.refuse("a stage needs 'steps' or 'epochs'");
  if (steps != nullptr && stage.epochs > 0) {
    if (steps->from_flag == node.find("epochs")->from_flag) node.refuse("give 'steps' or 'epochs', not both");
    if (steps->from_flag) stage.epochs = 0;
  }
  if (stage.epochs == 0) return;
  if (stage.data.files.empty())
    node.refuse("'epochs' needs data.file, since generated tasks never repeat; give 'steps'");
  stage.steps = 1;
}

Fields stage_fields(Stage& stage) {
  return {name_field(stage.name),
          count_field("length", stage.length, 1),
          count_field("min_length", stage.min_length, 1),
          count_field("steps", stage.steps, 0),
          epochs_field(stage.epochs),
          count_field("batch", stage.batch, 1),
          count_field("micro_batch", stage.micro_batch, 1),
          count_or_auto_field("chunk", stage.chunk, 0),
          count_or_auto_field("context_parallel", stage.context_parallel, 1),
          until_field(stage.until),
          attention_field(stage.attention),
          data_field(stage.data),
          optimizer_field(stage.optimizer),
          moe_field(stage.moe)};
}

// A stage that overrides nothing.
Stage inherited(const Recipe& recipe) {
  Stage stage;
  stage.chunk = recipe.chunk;
  stage.context_parallel = recipe.context_parallel;
  stage.attention = recipe.attention;
  stage.data = recipe.data;
  stage.optimizer = recipe.optimizer;
  stage.moe = recipe.moe;
  return stage;
}

void check_stage(const Node& node, const Stage& stage) {
  if (stage.min_length > stage.length) {
    node.refuse(fmt::format("min_length {} is above length {}", stage.min_length, stage.length));
  }
  if (stage.batch > kMostStepTokens / stage.length || stage.micro_batch > kMostMicroBatchTokens / stage.length) {
    node.refuse(fmt::format("too large for memory: length x batch may be {} tokens, and length x micro_batch {}",
                            format_length(kMostStepTokens), format_length(kMostMicroBatchTokens)));
  }
  const AttentionSettings& attention = stage.attention.settings;
  if (stage.attention.router_only && (!attention.has_router() || stage.attention.router_loss == RouterLoss::none)) {
    node.refuse(
        "attention.router_only leaves nothing to learn from; it needs kind: superlinear, top_k above 0, and a "
        "router_loss of needle or distill");
  }
  if (!stage.until || !stage.until->hit_rate) return;
  if (attention.kind == AttentionKind::dense) {
    node.refuse("until.hit_rate cannot be reached, as dense attention has no router");
  }
  if (attention.spans.dense_below >= stage.length) {
    node.refuse("until.hit_rate cannot be reached, as attention.dense_below makes the whole length dense");
  }
  if (!attention.has_router() && *stage.until->hit_rate > 0) {
    node.refuse("until.hit_rate cannot be reached, as attention.top_k: 0 keeps no span");
  }
}

Stage read_stage(const Node& node, const Recipe& recipe) {
  Stage stage = inherited(recipe);
  read_fields(node, stage_fields(stage));
  if (node.find("length") == nullptr) node.refuse("a stage needs 'length'");
  choose_duration(node, stage);
  if (node.find("min_length") == nullptr) stage.min_length = stage.length;
  if (node.find("micro_batch") == nullptr) stage.micro_batch = kDefaultMicroBatchTokens / stage.length;
  stage.micro_batch = std::clamp<Index>(stage.micro_batch, 1, stage.batch);
  check_stage(node, stage);
  return stage;
}

// The search's weights are created with the model, so all stages must agree on which weights it has.
void make_room_for_search(const Node& node, Recipe& recipe) {
  const AttentionSettings& settings = recipe.stages.back().attention.settings;
  try {
    for (const Stage& earlier : recipe.stages) check_same_search(earlier.attention.settings, settings);
  } catch (const InputError& error) {
    node.blame(error);
  }
  Tuning& tuning = recipe.tuning;
  tuning.most_search_steps = std::max(tuning.most_search_steps, settings.search_levels() + 1);
  if (settings.search_levels() > 0 && settings.search_key == SearchKey::pooled) tuning.pooled_search = settings.pooled;
}

Node write_stage(const Stage& stage, const Recipe& recipe) {
  const Node base = whole_stage(inherited(recipe));
  Node node = whole_stage(stage);
  // Write both `tasks` and `file`: either one alone would replace the other when read back.
  const bool has_own_mix = stage.data.tasks != recipe.data.tasks || stage.data.files != recipe.data.files;
  // Write the exponents and backward_factor too: a different search_steps alone would reset them when read back.
  const bool has_own_steps =
      stage.attention.settings.spans.search_steps != recipe.attention.settings.spans.search_steps;
  for (Node& section : node.children) {
    const Node* outer = base.find(section.key);
    if (outer == nullptr || !section.is(Node::Kind::map)) continue;
    std::erase_if(section.children, [outer, has_own_mix, has_own_steps](const Node& child) {
      if (has_own_steps && (child.key.ends_with("_exponent") || child.key == "backward_factor")) return false;
      if (has_own_mix && (child.key == "tasks" || child.key == "file")) return child.is(Node::Kind::null);
      return flow_text(child) == flow_text(*std::ranges::find(outer->children, child.key, &Node::key));
    });
  }
  std::erase_if(node.children, [&stage, &recipe](const Node& child) {
    if (child.key == "chunk") return stage.chunk == recipe.chunk;
    if (child.key == "context_parallel") return stage.context_parallel == recipe.context_parallel;
    if (child.key == "min_length") return stage.min_length == stage.length;
    return !child.is(Node::Kind::scalar) && child.children.empty();
  });
  return node;
}

}  // namespace

Node whole_stage(Stage stage) { return write_fields(stage_fields(stage)); }

Field stages_field(Recipe& recipe) {
  const auto read = [&recipe](const Node& node) {
    if (!node.is(Node::Kind::list)) node.refuse("expected a list, with items such as {length: 4k, steps: 100}");
    for (const Node& item : node.children) {
      recipe.stages.push_back(read_stage(item, recipe));
      make_room_for_search(item, recipe);
    }
    if (std::ranges::all_of(recipe.stages, [](const Stage& stage) { return stage.steps == 0; })) {
      node.refuse("nothing to train: give at least one stage with 'steps' above 0");
    }
  };
  const auto write = [&recipe] {
    Node list = Node::empty(Node::Kind::list);
    for (const Stage& stage : recipe.stages) list.add("", write_stage(stage, recipe));
    return list;
  };
  return {"stages", read, write};
}

}  // namespace spantrain::inline config
