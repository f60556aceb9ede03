#include "config/data_section.h"

#include <algorithm>
#include <set>

#include "data/needles/wording.h"
#include "data/prompt_template.h"
#include "data/prose.h"
#include "data/rows/columns.h"
#include "data/tasks/task.h"

namespace spantrain::inline config {
namespace {

std::vector<WeightedTask> read_tasks(const Node& node) {
  std::vector<WeightedTask> tasks;
  if (node.is(Node::Kind::map)) {
    check_keys(node, task_names());
    for (const Node& task : node.children) {
      if (const double weight = read_number(task, kNotNegative); weight > 0) tasks.push_back({task.key, weight});
    }
    if (tasks.empty()) node.refuse("give at least one task a weight above 0");
  } else if (!node.is(Node::Kind::null)) {
    for (const std::string& name : read_task_names(node)) tasks.push_back({name});
  }
  return tasks;
}

std::vector<WeightedFile> read_files(const Node& node) {
  const std::vector<Node> paths = file_nodes(node);
  std::vector<WeightedFile> files;
  std::set<std::filesystem::path> seen;
  for (std::size_t number = 0; number < paths.size(); ++number) {
    const std::filesystem::path path = read_data_path(paths[number]);
    if (path.empty()) paths[number].refuse("expected a path, but found nothing");
    if (seen.contains(path)) paths[number].refuse(path.string() + " is listed twice");
    const double weight = node.is(Node::Kind::map) ? read_number(node.children[number], kNotNegative) : 1;
    if (weight == 0) continue;
    files.push_back({path, weight});
    seen.insert(path);
  }
  if (files.empty() && !node.is(Node::Kind::null)) node.refuse("give at least one file, with a weight above 0");
  return files;
}

// A list if every weight is 1, and else a map to the weights.
template <class Part, class Name>
Node write_mix(const std::vector<Part>& parts, Name name_of_part) {
  if (parts.empty()) return {};
  const bool equal_shares = std::ranges::all_of(parts, [](const Part& part) { return part.weight == 1; });
  Node node = Node::empty(equal_shares ? Node::Kind::list : Node::Kind::map);
  for (const Part& part : parts) {
    const Node name = name_of_part(part);
    node.add(name.text, equal_shares ? name : number_node(part.weight));
  }
  return node;
}

Node write_tasks(const std::vector<WeightedTask>& tasks) {
  return write_mix(tasks, [](const WeightedTask& task) { return Node::plain(task.name); });
}

Node write_files(const std::vector<WeightedFile>& files) {
  Node node = write_mix(files, [](const WeightedFile& file) { return Node::string(file.path); });
  return node.is(Node::Kind::list) && files.size() == 1 ? node.children.front() : node;
}

// `tasks` and `file` are mixed if one section gives both. Otherwise one replaces the other: a stage's overrides the
// recipe's, and --set overrides the recipe file.
void choose_source(const Node& node, DataSettings& data) {
  const Node* tasks = node.find("tasks");
  const Node* file = node.find("file");
  if (tasks != nullptr && file != nullptr && tasks->from_flag != file->from_flag && !tasks->replaces &&
      !file->replaces) {
    (tasks->from_flag ? file : tasks) = nullptr;
  }
  if (file != nullptr && tasks == nullptr) data.tasks.clear();
  if (tasks != nullptr && file == nullptr) data.files.clear();
  // A model that is opened without a recipe may have had neither to begin with.
  const auto is_source = [](const Node& child) { return child.key == "tasks" || child.key == "file"; };
  if (data.tasks.empty() && data.files.empty() && std::ranges::any_of(node.children, is_source))
    node.refuse("nothing is left to train on; give 'tasks' or 'file'");
}

Field validation_field(std::filesystem::path& validation) {
  Field field = path_field("validation", validation);
  field.read = [&validation](const Node& node) { validation = read_data_path(node); };
  return field;
}

Field overlong_field(std::optional<Overlong>& overlong) {
  static const std::vector<std::string> names = {"skip", "truncate", "error", "split"};
  const auto read = [&overlong](const Node& node) {
    overlong.reset();
    if (!node.is(Node::Kind::null)) overlong = static_cast<Overlong>(read_choice(node, names));
  };
  return {"overlong", read,
          [&overlong] { return overlong ? Node::plain(names[static_cast<std::size_t>(*overlong)]) : Node(); }};
}

Field template_field(std::string& text) {
  const auto read = [&text](const Node& node) {
    if (node.is(Node::Kind::map)) node.refuse("put a template that starts with { in quotes");
    text = read_string(node);
    if (is_template_path(text)) text = read_path(node);
    if (names_chat_template(text)) return;
    try {
      const PromptTemplate checked(text);
    } catch (const InputError& error) {
      node.refuse(error.what());
    }
  };
  return {"template", read, [&text] { return Node::string(text); }};
}

std::vector<std::string> read_distinct_names(const Node& node, const std::vector<std::string>& known) {
  std::vector<std::string> names;
  for (const Node& item : read_items(node)) {
    const std::string& name = known[read_choice(item, known)];
    if (std::ranges::count(names, name) > 0) item.refuse(name + " is listed twice");
    names.push_back(name);
  }
  return names;
}

Field wordings_field(std::vector<std::string>& wordings) {
  const auto write = [&wordings] {
    Node list = Node::empty(Node::Kind::list);
    for (const std::string& name : wordings) list.add("", Node::plain(name));
    return list;
  };
  return {"wordings", [&wordings](const Node& node) { wordings = read_distinct_names(node, wording_names()); }, write};
}

// The map is read as a whole, so a stage's takes the place of the recipe's.
Field columns_field(Columns& columns) {
  const auto read = [&columns](const Node& node) {
    columns.clear();
    if (node.is(Node::Kind::null)) return;
    if (!node.is(Node::Kind::map)) node.refuse("expected a map, as in {prompt: question, completion: answer}");
    check_keys(node, row_keys());
    for (const Node& child : node.children) columns[child.key] = read_string(child);
  };
  const auto write = [&columns] {
    Node map = columns.empty() ? Node() : Node::empty(Node::Kind::map);
    for (const auto& [key, column] : columns) map.add(key, Node::string(column));
    return map;
  };
  return {"columns", read, write};
}

Field version_field(DataVersion& version) {
  const auto read = [&version](const Node& node) {
    const Index number = read_count(node, 1);
    if (number > static_cast<Index>(DataVersion::current)) node.refuse("this version needs a newer spantrain");
    version = static_cast<DataVersion>(number);
  };
  return {"version", read, [&version] { return Node::plain(std::to_string(static_cast<int>(version))); }};
}

}  // namespace

Field data_field(DataSettings& data) {
  const Fields fields = {
      {"tasks", [&data](const Node& node) { data.tasks = read_tasks(node); },
       [&data] { return write_tasks(data.tasks); }},
      {"file", [&data](const Node& node) { data.files = read_files(node); },
       [&data] { return write_files(data.files); }},
      validation_field(data.validation),
      overlong_field(data.overlong),
      boolean_field("pack", data.pack),
      columns_field(data.columns),
      path_field("haystack", data.haystack),
      section_field("words", {path_field("adjectives", data.adjectives), path_field("nouns", data.nouns)}),
      qa_field(data.qa),
      template_field(data.prompt_template),
      count_field("questions", data.questions, 1),
      count_field("keys", data.keys, 1),
      choice_field("answer_order", data.answer_order, {"question", "text"}),
      wordings_field(data.wordings),
      boolean_field("loss_on_end", data.loss_on_end),
      version_field(data.version)};
  return checked_section("data", fields, [&data](const Node& node) { choose_source(node, data); });
}

std::vector<std::string> read_task_names(const Node& node) {
  std::vector<std::string> choices = task_names();
  choices.emplace_back(kRulerTasks);
  std::vector<std::string> names;
  for (const std::string& item : read_distinct_names(node, choices)) {
    for (const std::string& name : tasks_meant_by(item)) {
      if (std::ranges::count(names, name) > 0) node.refuse(name + " is listed, and is also one of ruler's tasks");
      names.push_back(name);
    }
  }
  return names;
}

Field qa_field(std::vector<std::filesystem::path>& files) {
  const auto read = [&files](const Node& node) {
    if (node.is(Node::Kind::map) || node.children.size() > 2)
      node.refuse("expected a path, or a list of two: one in SQuAD's format and one in HotpotQA's");
    files.clear();
    for (const Node& file : file_nodes(node)) {
      if (files.emplace_back(read_path(file)).empty()) file.refuse("expected a path, but found nothing");
    }
  };
  const auto write = [&files] {
    Node list = files.empty() ? Node() : Node::empty(Node::Kind::list);
    for (const std::filesystem::path& file : files) list.add("", Node::string(file));
    return list;
  };
  return {"qa", read, write};
}

Field wording_field(std::string& wording) {
  return {"wording", [&wording](const Node& node) { wording = wording_names()[read_choice(node, wording_names())]; },
          [&wording] { return Node::plain(wording); }};
}

Recipe with_first_data_version(Recipe recipe) {
  const auto change = [](DataSettings& data) {
    data.version = DataVersion::first;
    if (data.prompt_template == "auto") data.prompt_template = "plain";
  };
  change(recipe.data);
  for (Stage& stage : recipe.stages) change(stage.data);
  return recipe;
}

std::filesystem::path read_data_path(const Node& node) {
  if (!node.is(Node::Kind::scalar) || !node.text.starts_with("builtin:")) return read_path(node);
  if (!builtin_prose(node.text)) node.refuse("the built-in data is builtin:prose and builtin:held-out-prose");
  return node.text;
}

std::vector<Node> file_nodes(const Node& node) {
  if (node.is(Node::Kind::scalar)) return {node};
  std::vector<Node> paths = node.children;
  if (!node.is(Node::Kind::map)) return paths;
  for (Node& path : paths) {
    path.kind = Node::Kind::scalar;
    path.text = path.key;
  }
  return paths;
}

}  // namespace spantrain::inline config
