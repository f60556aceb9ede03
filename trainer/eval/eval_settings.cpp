#include "trainer/eval/eval_settings.h"

#include "config/attention_section.h"
#include "data/prompt_template.h"

namespace spantrain::inline eval {
namespace {

Node whole_number(auto number) { return Node::plain(std::to_string(number)); }

}  // namespace

void record_grid(const EvalGrid& grid, Node& settings) {
  Node tasks = Node::empty(Node::Kind::list);
  Node lengths = tasks;
  Node samples = tasks;
  for (const std::string& task : grid.tasks) tasks.add("", Node::string(task));
  for (const Index length : grid.lengths) {
    lengths.add("", whole_number(length));
    samples.add("", whole_number(grid.samples.at(length)));
  }
  settings.add("tasks", tasks);
  settings.add("lengths", lengths);
  settings.add("samples", samples);
  settings.add("depths", whole_number(grid.depths));
  settings.add("seed", whole_number(grid.seed));
  settings.add("wording", Node::string(grid.wording));
  record_file("haystack", grid.data.haystack, settings);
  settings.add("haystack_part", Node::string(grid.prose == ProsePart::whole ? "whole" : "held_out"));
  record_file("adjectives", grid.data.adjectives, settings);
  record_file("nouns", grid.data.nouns, settings);
  if (grid.data.qa.empty()) return;
  Node files = Node::empty(Node::Kind::list);
  for (const std::filesystem::path& file : grid.data.qa) files.add("", Node::string(file.filename().string()));
  settings.add("qa", files);
}

void record_prompting(const DataSettings& data, Node& settings) {
  const std::string& name = data.prompt_template;
  settings.add("template",
               Node::string(is_template_path(name) ? std::filesystem::path(name).filename().string() : name));
  settings.add("answer_order", Node::string(data.answer_order == AnswerOrder::text ? "text" : "question"));
}

void record_file(const std::string& key, const std::filesystem::path& file, Node& settings) {
  settings.add(key, Node::string(file.empty() ? "default" : (file / "").parent_path().filename().string()));
}

void record_model(const Model& model, bool skip_unread_rows, Node& settings) {
  AttentionRecipe attention{.settings = model.config().attention.settings};
  Node section = attention_field(attention).write();
  const bool is_dense = attention.settings.kind == AttentionKind::dense;
  std::erase_if(section.children, [is_dense](const Node& child) {
    return is_dense ? child.key != "kind" : child.key.starts_with("router_");
  });
  settings.add("attention", section);
  settings.add("precision", Node::string(std::string(name_of(model.tuning().precision))));
  settings.add("device", Node::string(model.device() == Device::cuda ? "cuda" : "cpu"));
  settings.add("skip_unread_rows", Node::plain(skip_unread_rows ? "true" : "false"));
}

}  // namespace spantrain::inline eval
