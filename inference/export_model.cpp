#include "inference/export_model.h"

#include <nlohmann/json.hpp>

#include "checkpoints/base.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/json_object.h"
#include "checkpoints/source_files.h"
#include "core/input_file.h"
#include "core/paths.h"
#include "core/text.h"
#include "data/prompt_template.h"
#include "inference/read_model.h"

namespace spantrain::inline inference {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;

constexpr Index kNotesVersion = 1;  // notes without a version have the same fields
constexpr Index kLargestNotes = Index{16} << 20;

constexpr std::pair<const char*, fs::path DataSettings::*> kNotedPaths[] = {
    {"haystack", &DataSettings::haystack}, {"adjectives", &DataSettings::adjectives}, {"nouns", &DataSettings::nouns}};

std::string format_notes(const DataSettings& data) {
  // A .jinja file becomes the export's own chat template, hence "model". For single prompts, "auto" means "plain".
  const std::string& name = data.prompt_template;
  json notes = {{"version", kNotesVersion},
                {"template", is_template_path(name) ? "model"
                             : name == "auto"       ? "plain"
                                                    : name},
                {"tasks", json::array()}};
  for (const WeightedTask& task : data.tasks) notes["tasks"].push_back(task.name);
  for (const fs::path& file : data.qa) notes["qa"].push_back(file.string());
  if (data.answer_order == AnswerOrder::text) notes["answer_order"] = "text";
  for (const auto& [key, path] : kNotedPaths) {
    if (!(data.*path).empty()) notes[key] = (data.*path).string();
  }
  return notes.dump(2, ' ', false, json::error_handler_t::replace) + "\n";
}

// With `auto`, only a file's rows can have been conversations.
std::optional<Index> trained_end_of_turn(const StoredModel& model, const DataSettings& data) {
  const std::string& name = data.prompt_template;
  const bool may_be_chat = name == "nemotron" || names_chat_template(name) || (name == "auto" && !data.files.empty());
  if (!may_be_chat || model.extras.tokenizer.empty()) return std::nullopt;
  return PromptTemplate(name, tokenizer_of(model, data.version)).end_of_any_turn();
}

}  // namespace

void export_model(const fs::path& folder, const StoredModel& model, const DataSettings& data,
                  const ExportSettings& settings) {
  check_base(model.extras.base);  // Its files may have been written to since the run opened them.
  HuggingFaceOptions options{.dtype = settings.dtype, .notes = format_notes(data), .adapter_of = settings.adapter_of};
  options.shard_bytes = settings.shard_bytes.value_or(options.shard_bytes);
  options.end_of_turn = trained_end_of_turn(model, data);
  write_hugging_face(folder, model, options);
}

DataSettings read_export_notes(const fs::path& file) {
  DataSettings data;
  data.tasks.clear();
  if (!fs::exists(file)) return data;
  check_model_file(file);
  const json notes = parse_json_object(read_text(file, LineEnds::unify, kLargestNotes), file.string());
  require(notes.value("version", json(kNotesVersion)) == kNotesVersion,
          "{} has a version that this release does not know; upgrade spantrain, or remove that file to do without the "
          "export's defaults for eval",
          file.string());
  try {
    data.prompt_template = notes.value("template", data.prompt_template);
    for (const json& task : notes.value("tasks", json::array())) data.tasks.push_back({task.get<std::string>()});
    for (const json& path : notes.value("qa", json::array())) data.qa.emplace_back(path.get<std::string>());
    if (notes.value("answer_order", "") == "text") data.answer_order = AnswerOrder::text;
    for (const auto& [key, path] : kNotedPaths) data.*path = notes.value(key, "");
  } catch (const json::exception&) {
    throw InputError("{}: tasks and qa must be lists of names, and every other value text", file.string());
  }
  return data;
}

}  // namespace spantrain::inline inference
