#include "trainer/recipe/sections.h"

#include <algorithm>

#include "data/needle_task.h"
#include "data/prompt_template.h"

namespace spantrain {
namespace {

// A section with a check of the whole, after its keys are read.
Field checked_section(std::string key, const Fields& fields, const std::function<void(const Node&)>& check) {
  Field field = section_field(std::move(key), fields);
  field.read = [fields, check](const Node& node) {
    read_fields(node, fields);
    check(node);
  };
  return field;
}

std::vector<std::string> read_task_names(const Node& node) {
  const std::vector<std::string> known = needle_task_names();
  std::vector<std::string> names;
  for (const Node& item : read_items(node)) {
    const std::string& name = known[read_choice(item, known)];
    if (std::ranges::count(names, name) > 0) item.refuse(name + " is listed twice");
    names.push_back(name);
  }
  return names;
}

Node list_of(const std::vector<std::string>& words) {
  Node list = Node::empty(Node::Kind::list);
  for (const std::string& word : words) list.add("", Node::plain(word));
  return list;
}

std::vector<WeightedTask> read_tasks(const Node& node) {
  std::vector<WeightedTask> tasks;
  if (node.is(Node::Kind::map)) {
    check_keys(node, needle_task_names());
    for (const Node& task : node.children) {
      if (const double weight = read_number(task, kNotNegative); weight > 0) tasks.push_back({task.key, weight});
    }
    if (tasks.empty()) node.refuse("give at least one task a weight above 0");
  } else if (!node.is(Node::Kind::null)) {
    for (const std::string& name : read_task_names(node)) tasks.push_back({name});
  }
  return tasks;
}

Node write_tasks(const std::vector<WeightedTask>& tasks) {
  if (tasks.empty()) return {};
  const bool equal_shares = std::ranges::all_of(tasks, [](const WeightedTask& task) { return task.weight == 1; });
  Node node = Node::empty(equal_shares ? Node::Kind::list : Node::Kind::map);
  for (const WeightedTask& task : tasks) {
    node.add(task.name, equal_shares ? Node::plain(task.name) : number_node(task.weight));
  }
  return node;
}

// `tasks` and `file` take each other's place: the inner section's wins over the outer's, and --set over the recipe.
void choose_source(const Node& node, DataSettings& data) {
  const Node* tasks = node.find("tasks");
  const Node* file = node.find("file");
  if (tasks != nullptr && file != nullptr) {
    if (tasks->from_flag == file->from_flag) file->refuse("give either 'tasks' or 'file', not both");
    (tasks->from_flag ? file : tasks) = nullptr;
  }
  if (file != nullptr) data.tasks.clear();
  if (tasks != nullptr) data.file.clear();
  if (data.tasks.empty() && data.file.empty()) node.refuse("nothing is left to train on; give 'tasks' or 'file'");
}

Field template_field(std::string& text) {
  const auto read = [&text](const Node& node) {
    if (node.is(Node::Kind::map)) node.refuse("put a template that starts with { in quotes");
    text = read_string(node);
    try {
      const PromptTemplate checked(text);
    } catch (const InputError& error) {
      node.refuse(error.what());
    }
  };
  return {"template", read, [&text] { return Node::string(text); }};
}

Field betas_field(OptimizerRecipe& optimizer) {
  const auto read = [&optimizer](const Node& node) {
    const std::vector<Node> betas = read_items(node);
    if (betas.size() != 2) node.refuse("expected two numbers, as in [0.9, 0.98]");
    optimizer.beta1 = read_number(betas[0], kBelowOne);
    optimizer.beta2 = read_number(betas[1], kBelowOne);
  };
  return {"betas", read, [&optimizer] {
            return list_of({number_node(optimizer.beta1).text, number_node(optimizer.beta2).text});
          }};
}

Field recompute_field(Recompute& recompute) {
  Field field = choice_field("recompute", recompute, {"auto", "true", "false"});
  field.read = [&recompute, read_name = field.read](const Node& node) {
    const auto answer = parse_boolean(node.text);
    if (!answer) return read_name(node);
    recompute = *answer ? Recompute::on : Recompute::off;
  };
  return field;
}

Field precision_field() {
  const auto read = [](const Node& node) {
    if (read_choice(node, {"fp32", "bf16"}) != 0) node.refuse("this version cannot compute in bf16; use fp32");
  };
  return {"precision", read, [] { return Node::plain("fp32"); }};
}

Field lengths_field(std::vector<Index>& lengths) {
  const auto read = [&lengths](const Node& node) {
    lengths.clear();
    for (const Node& item : read_items(node)) lengths.push_back(read_count(item, 1));
  };
  const auto write = [&lengths] {
    Node list = Node::empty(Node::Kind::list);
    for (const Index length : lengths) list.add("", Node::plain(std::to_string(length)));
    return list;
  };
  return {"lengths", read, write};
}

Fields eval_fields(EvalRecipe& eval) {
  return {{"tasks", [&eval](const Node& node) { eval.tasks = read_task_names(node); },
           [&eval] { return list_of(eval.tasks); }},
          lengths_field(eval.lengths),
          count_field("depths", eval.depths, 1),
          count_field("samples", eval.samples, 1),
          count_field("every", eval.every, 0),
          path_field("haystack", eval.haystack),
          seed_field("seed", eval.seed)};
}

EvalRecipe read_eval(const Node& node, const Stage& last) {
  EvalRecipe eval;
  for (const WeightedTask& task : last.data.tasks) eval.tasks.push_back(task.name);
  eval.lengths = {last.length};
  read_fields(node, eval_fields(eval));
  if (eval.tasks.empty()) node.refuse("name the 'tasks' to evaluate, as the last stage trains on a file");
  return eval;
}

}  // namespace

Field attention_field(AttentionRecipe& attention) {
  SpanSettings& spans = attention.settings.spans;
  const Fields fields = {choice_field("kind", attention.settings.kind, {"dense", "superlinear"}),
                         count_field("top_k", spans.top_k, 0),
                         count_field("window", spans.window, 0),
                         number_field("backward_factor", spans.backward_factor, kAnyNumber),
                         number_field("forward_factor", spans.forward_factor, kAnyNumber),
                         number_field("search_exponent", spans.search_exponent, kAnyNumber),
                         number_field("span_exponent", spans.span_exponent, kAnyNumber),
                         choice_field("router_loss", attention.router_loss, {"none", "needle", "distill"}),
                         number_field("router_weight", attention.router_weight, kNotNegative)};
  return checked_section("attention", fields, [&spans](const Node& node) {
    try {
      spans.validate();
    } catch (const InputError& error) {
      node.blame(error);
    }
  });
}

Field data_field(DataSettings& data) {
  const Fields fields = {
      {"tasks", [&data](const Node& node) { data.tasks = read_tasks(node); },
       [&data] { return write_tasks(data.tasks); }},
      path_field("file", data.file),
      path_field("haystack", data.haystack),
      section_field("words", {path_field("adjectives", data.adjectives), path_field("nouns", data.nouns)}),
      template_field(data.prompt_template),
      count_field("questions", data.questions, 1)};
  return checked_section("data", fields, [&data](const Node& node) { choose_source(node, data); });
}

Field optimizer_field(OptimizerRecipe& optimizer) {
  const Fields fields = {number_field("lr", optimizer.lr, kNotNegative),
                         betas_field(optimizer),
                         number_field("eps", optimizer.eps, kPositive),
                         number_field("weight_decay", optimizer.weight_decay, kNotNegative),
                         number_field("clip", optimizer.clip, kNotNegative),
                         count_field("warmup", optimizer.warmup, 0),
                         choice_field("schedule", optimizer.schedule, {"cosine", "linear", "constant"}),
                         number_field("min_lr_ratio", optimizer.min_lr_ratio, kShare)};
  return section_field("optimizer", fields);
}

Field eval_field(Recipe& recipe) {
  const auto read = [&recipe](const Node& node) {
    if (!node.is(Node::Kind::null)) recipe.eval = read_eval(node, last_stage(recipe));
  };
  return {"eval", read, [&recipe] { return recipe.eval ? write_fields(eval_fields(*recipe.eval)) : Node(); }};
}

Fields model_settings_fields(ModelSettings& settings) {
  return {seed_field("seed", settings.seed),   precision_field(),
          recompute_field(settings.recompute), boolean_field("skip_unread_rows", settings.skip_unread_rows),
          attention_field(settings.attention), data_field(settings.data)};
}

}  // namespace spantrain
