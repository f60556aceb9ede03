#include "data/ruler_file.h"

#include <algorithm>
#include <functional>
#include <memory>
#include <nlohmann/json.hpp>

#include "core/text.h"
#include "core/utf8.h"
#include "data/json_lines.h"
#include "data/needle_task.h"
#include "data/ruler_labels.h"

namespace spantrain::inline data {
namespace {

using Json = nlohmann::ordered_json;

// Each is searched for in the whole prompt. RULER's own tasks have up to 10.
constexpr std::size_t kMostOutputs = 4096;

std::string as_line(const Json& row) { return row.dump(-1, ' ', false, Json::error_handler_t::replace); }

std::vector<std::string> read_outputs(const Json& row) {
  constexpr std::string_view kNeed = R"(the row needs "outputs": a list of one or more strings, none of them empty)";
  require(row.contains("outputs") && row["outputs"].is_array() && !row["outputs"].empty(), "{}", kNeed);
  require(row["outputs"].size() <= kMostOutputs, R"(the row has more than {} "outputs")", kMostOutputs);
  std::vector<std::string> outputs;
  for (const Json& output : row["outputs"]) {
    require(output.is_string() && output != "", "{}", kNeed);
    outputs.push_back(output.get<std::string>());
  }
  return outputs;
}

// Older files have no field for the answer prefix: their inputs end in it.
std::string prefix_within(std::string_view input) {
  const std::size_t start = input.rfind(kAnswerPrefixStart);
  const bool unfinished = input.ends_with(" is") || input.ends_with(" are");
  if (start == std::string_view::npos || !unfinished || input.find('\n', start) != std::string_view::npos) return "";
  return std::string(input.substr(start));
}

// lm-eval keeps the answer prefix without the space before it.
std::string generation_prefix(const Json& row) {
  if (!row.contains("gen_prefix") || row["gen_prefix"].is_null()) return "";
  require(row["gen_prefix"].is_string(), R"("gen_prefix" must be a string)");
  const std::string prefix = row["gen_prefix"].get<std::string>();
  return prefix.empty() || is_space(prefix.front()) ? prefix : " " + prefix;
}

// A name alone must not cut the answers of a user's own task short, so most tasks are recognised by their text.
const Task* task_of_row(const JsonLine& line, const RulerSample& sample) {
  const Json field = line.value.value("task", Json());
  const std::string name = field.is_string() ? field.get<std::string>() : task_in_path(line.file).value_or("");
  if (name.starts_with("qa_") || name.starts_with("ruler_qa")) return &task_named("qa_1");
  for (const Task& task : all_tasks()) {
    if (task.recognises && task.recognises(sample.input, sample.answer_prefix)) return &task;
  }
  const Task* named = find_task(name);
  return named != nullptr && (named->is_needle_task || !named->recognises) ? named : nullptr;
}

}  // namespace

RulerSample read_ruler_row(const JsonLine& line, DataVersion version) {
  const Json& row = line.value;
  require(row.contains("input") && row["input"].is_string() && row["input"] != "",
          R"(the row needs "input": a string)");
  RulerSample sample;
  sample.input = row["input"].get<std::string>();
  sample.outputs = read_outputs(row);
  if (row.contains("answer_prefix") && !row["answer_prefix"].is_null()) {
    require(row["answer_prefix"].is_string(), R"("answer_prefix" must be a string)");
    sample.answer_prefix = row["answer_prefix"].get<std::string>();
  }
  if (version != DataVersion::first && sample.answer_prefix.empty()) sample.answer_prefix = generation_prefix(row);
  if (sample.answer_prefix.empty()) sample.answer_prefix = prefix_within(sample.input);
  if (sample.input.ends_with(sample.answer_prefix))
    sample.input.resize(sample.input.size() - sample.answer_prefix.size());
  if (row.contains("wording") && row["wording"].is_string()) sample.wording = row["wording"].get<std::string>();
  sample.json = line.text;
  sample.line = line.number;
  sample.file = line.file;
  if (version != DataVersion::first) sample.task = task_of_row(line, sample);
  return sample;
}

AnswerScore RulerSample::score(std::string_view prediction) const {
  return task != nullptr ? task->score(prediction, outputs) : score_all_outputs(prediction, outputs);
}

std::string RulerSample::prompt(const PromptTemplate& prompt_template) const {
  return prompt_template.apply(input) + answer_prefix;
}

std::string RulerSample::json_with_prediction(std::string_view prediction) const {
  Json row = Json::parse(json);
  row["pred"] = prediction;
  return as_line(row);
}

std::string format_ruler_row(const RulerSample& sample, Index length, Index number, std::optional<AnswerPlace> answer) {
  Json row;
  row["index"] =
      answer ? std::count_if(sample.input.begin(), sample.input.begin() + answer->byte, starts_character) : number;
  row["input"] = sample.input;
  row["outputs"] = sample.outputs;
  row["length"] = length;
  row["length_w_model_temp"] = length;
  row["answer_prefix"] = sample.answer_prefix;
  if (answer) row["token_position_answer"] = answer->token;
  if (!sample.wording.empty()) row["wording"] = sample.wording;
  return as_line(row);
}

std::vector<RulerSample> read_ruler_file(const std::filesystem::path& path) {
  std::vector<RulerSample> samples;
  for_each_json_line(path, [&samples](const JsonLine& line) { samples.push_back(read_ruler_row(line)); });
  return samples;
}

void for_each_ruler_row(const std::filesystem::path& path,
                        const std::function<void(const RulerSample&, RulerRowReader)>& visit) {
  const auto file = std::make_shared<const RowSource>(path);
  for_each_json_line(*file, [&](const JsonLine& line) {
    visit(read_ruler_row(line), [file, place = line.place] {
      RulerSample sample;
      revisit_json_line(*file, place, [&sample](const JsonLine& again) { sample = read_ruler_row(again); });
      return sample;
    });
  });
}

}  // namespace spantrain::inline data
