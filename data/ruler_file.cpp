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

bool is_qa_row(const JsonLine& line, std::string_view input) {
  constexpr std::string_view kQaInstruction = "Answer the question based on the given documents";
  const Json task = line.value.value("task", Json());
  const std::string name = task.is_string() ? task.get<std::string>() : task_in_path(line.file).value_or("");
  return name.starts_with("qa_") || name.starts_with("ruler_qa") ||
         input.substr(0, 1000).find(kQaInstruction) != std::string_view::npos;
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
  if (version != DataVersion::first) {
    if (sample.answer_prefix.empty()) sample.answer_prefix = generation_prefix(row);
    sample.accepts_any_output = is_qa_row(line, sample.input);
  }
  if (sample.answer_prefix.empty()) sample.answer_prefix = prefix_within(sample.input);
  if (sample.input.ends_with(sample.answer_prefix))
    sample.input.resize(sample.input.size() - sample.answer_prefix.size());
  if (row.contains("wording") && row["wording"].is_string()) sample.wording = row["wording"].get<std::string>();
  sample.json = line.text;
  sample.line = line.number;
  return sample;
}

std::string RulerSample::prompt(const PromptTemplate& prompt_template) const {
  return prompt_template.apply(input) + answer_prefix;
}

std::string RulerSample::json_with_prediction(std::string_view prediction) const {
  Json row = Json::parse(json);
  row["pred"] = prediction;
  return as_line(row);
}

std::string format_ruler_row(const RulerSample& sample, Index length, Index answer_byte, Index answer_token) {
  Json row;
  row["index"] = std::count_if(sample.input.begin(), sample.input.begin() + answer_byte, starts_character);
  row["input"] = sample.input;
  row["outputs"] = sample.outputs;
  row["length"] = length;
  row["length_w_model_temp"] = length;
  row["answer_prefix"] = sample.answer_prefix;
  row["token_position_answer"] = answer_token;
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

double ruler_score(std::string_view prediction, std::span<const std::string> outputs) {
  const std::string said = to_lower(prediction);
  const auto is_said = [&](const std::string& output) { return said.find(to_lower(output)) != std::string::npos; };
  return static_cast<double>(std::ranges::count_if(outputs, is_said)) / static_cast<double>(outputs.size());
}

std::vector<std::string> expected_outputs(std::string_view prediction, std::vector<std::string> outputs,
                                          bool accepts_any) {
  if (!accepts_any) return outputs;
  const auto merit = [prediction](const std::string& output) {
    return ruler_score(prediction, {&output, 1}) + (exact_match(prediction, {&output, 1}) ? 1 : 0);
  };
  return {*std::ranges::max_element(outputs, {}, merit)};
}

bool exact_match(std::string_view prediction, std::span<const std::string> outputs) {
  // The longest first, since one output may hold another.
  std::vector<std::string> wanted(outputs.begin(), outputs.end());
  std::ranges::sort(wanted, std::greater<>(), [](const std::string& output) { return output.size(); });
  std::string rest = to_lower(prediction);
  for (const std::string& output : wanted) {
    const std::size_t at = rest.find(to_lower(output));
    if (at == std::string::npos) return false;
    rest.replace(at, output.size(), " ");
  }
  return replace_all(rest, " and ", " ").find_first_not_of(" \t\r\n.,:;!*\"'`") == std::string::npos;
}

}  // namespace spantrain::inline data
