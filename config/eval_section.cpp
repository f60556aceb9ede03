#include "config/eval_section.h"

#include <fmt/ranges.h>

#include <set>

#include "config/data_section.h"

namespace spantrain::inline config {
namespace {

bool is_empty_list(const Node& node) { return node.is(Node::Kind::list) && node.children.empty(); }

template <class Item, class Write>
Node list_node(const std::vector<Item>& items, Write write) {
  Node list = Node::empty(Node::Kind::list);
  for (const Item& item : items) list.add("", write(item));
  return list;
}

Node count_node(Index count) { return Node::plain(std::to_string(count)); }

Field lengths_field(std::vector<Index>& lengths, Index least = 1) {
  const auto read = [&lengths, least](const Node& node) {
    lengths.clear();
    for (const Node& item : read_items(node)) lengths.push_back(read_count(item, least));
  };
  return {"lengths", read, [&lengths] { return list_node(lengths, count_node); }};
}

SampleCounts read_sample_counts(const Node& node) {
  if (!node.is(Node::Kind::map)) return {read_count(node, 1)};
  SampleCounts counts;
  for (const Node& child : node.children) {
    Node length = child;
    length.kind = Node::Kind::scalar;
    length.text = child.key;
    // If a length is given twice, the later entry wins, so --set samples.4k=2 overrides a stored 4096.
    counts.by_length[read_count(length, 1)] = read_count(child, 1);
  }
  return counts;
}

Node sample_counts_node(const SampleCounts& counts) {
  if (counts.by_length.empty()) return count_node(counts.others);
  Node map = Node::empty(Node::Kind::map);
  for (const auto& [length, count] : counts.by_length) map.add(std::to_string(length), count_node(count));
  return map;
}

Field samples_field(SampleCounts& counts) {
  return {"samples", [&counts](const Node& node) { counts = read_sample_counts(node); },
          [&counts] { return sample_counts_node(counts); }};
}

Field eval_tasks_field(std::vector<std::string>& tasks) {
  const auto read = [&tasks](const Node& node) {
    tasks = is_empty_list(node) ? std::vector<std::string>() : read_task_names(node);
  };
  return {"tasks", read, [&tasks] { return list_node(tasks, Node::plain); }};
}

Fields eval_text_fields(EvalTextRecipe& text) {
  return {path_field("path", text.path), lengths_field(text.lengths, 2), samples_field(text.samples)};
}

Field eval_text_field(EvalRecipe& eval) {
  const auto read = [&eval](const Node& node) {
    if (node.is(Node::Kind::null)) return;
    eval.text = {{}, eval.lengths, {}};
    read_fields(node, eval_text_fields(*eval.text));
  };
  return {"text", read, [&eval] { return eval.text ? write_fields(eval_text_fields(*eval.text)) : Node(); }};
}

// Unlike other lists, a single text is not split at its commas.
Field prompts_field(std::vector<std::string>& prompts) {
  const auto read = [&prompts](const Node& node) {
    if (node.is(Node::Kind::null)) return;
    for (const Node& item : node.is(Node::Kind::list) ? node.children : std::vector{node}) {
      if (!item.is(Node::Kind::scalar) || item.text.empty())
        item.refuse("expected the text of a prompt; put one that holds a colon in quotes");
      prompts.push_back(item.text);
    }
  };
  return {"prompts", read, [&prompts] { return list_node(prompts, Node::string); }};
}

Field before_field(EvalRecipe& eval) {
  const auto read = [&eval](const Node& node) {
    const std::optional<bool> is_wanted = parse_boolean(node.text);
    if (node.is(Node::Kind::null) || is_wanted == false) return;
    std::set<Index> all(eval.lengths.begin(), eval.lengths.end());
    if (eval.text) all.insert(eval.text->lengths.begin(), eval.text->lengths.end());
    eval.before.emplace(all.begin(), all.end());
    if (!is_wanted) read_fields(node, {lengths_field(*eval.before)});
  };
  return {"before", read, [&eval] { return eval.before ? write_fields({lengths_field(*eval.before)}) : Node(); }};
}

// In this order, since the later keys take their defaults from the earlier ones.
Fields eval_fields(EvalRecipe& eval) {
  return {eval_tasks_field(eval.tasks),
          lengths_field(eval.lengths),
          count_field("depths", eval.depths, 1),
          samples_field(eval.samples),
          count_field("every", eval.every, 0),
          path_field("haystack", eval.haystack),
          qa_field(eval.qa),
          seed_field("seed", eval.seed),
          wording_field(eval.wording),
          eval_text_field(eval),
          prompts_field(eval.prompts),
          count_field("max_new_tokens", eval.max_new_tokens, 1),
          before_field(eval)};
}

EvalRecipe read_eval(const Node& node, const Recipe& recipe) {
  const Stage& last = last_stage(recipe);
  EvalRecipe eval;
  for (const WeightedTask& task : last.data.tasks) eval.tasks.push_back(task.name);
  eval.lengths = {last.length};
  read_fields(node, eval_fields(eval));
  if (eval.tasks.empty() && !eval.text && eval.prompts.empty())
    node.refuse("there is nothing to evaluate; name 'tasks', a 'text' or 'prompts'");
  if (eval.before && recipe.model_from.empty())
    node.find("before")->refuse("this evaluates the model of 'model.from', and the recipe trains from scratch");
  return eval;
}

}  // namespace

Field eval_field(Recipe& recipe) {
  const auto read = [&recipe](const Node& node) {
    if (!node.is(Node::Kind::null)) recipe.eval = read_eval(node, recipe);
  };
  return {"eval", read, [&recipe] { return recipe.eval ? write_fields(eval_fields(*recipe.eval)) : Node(); }};
}

// Run folders store this line, so a key that is not in use must not appear in it.
std::string describe_eval(EvalRecipe eval) {
  Node section = write_fields(eval_fields(eval));
  std::erase_if(section.children, [&eval](const Node& child) {
    const bool is_of_prompts = child.key == "prompts" || child.key == "max_new_tokens";
    return child.key == "before" || (child.key == "wording" && eval.wording == kRulerWording) ||
           (child.key == "text" && !eval.text) || (child.key == "qa" && eval.qa.empty()) ||
           (is_of_prompts && eval.prompts.empty());
  });
  return flow_text(section);
}

std::string describe_grid(const EvalRecipe& eval) {
  return fmt::format("{} at {}, {} depths x {}, seed {}{}", fmt::join(eval.tasks, ","), fmt::join(eval.lengths, ","),
                     eval.depths, flow_text(sample_counts_node(eval.samples)), eval.seed,
                     eval.wording == kRulerWording ? "" : ", wording " + eval.wording);
}

}  // namespace spantrain::inline config
