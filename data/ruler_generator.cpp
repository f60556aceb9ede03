#include "data/ruler_generator.h"

#include "data/tasks/ingredients.h"
#include "data/tasks/question_writer.h"

namespace spantrain::inline data {

RulerGenerator::RulerGenerator(const DataSettings& settings, ProsePart part, const Tokenizer& tokenizer,
                               std::uint64_t seed, std::string_view wording,
                               const std::vector<std::filesystem::path>& trained_qa)
    : tokenizer_(tokenizer), seed_(seed), wording_(wording) {
  if (const PromptTemplate around(settings.prompt_template, tokenizer); !around.is_chat())
    begin_tokens_ = tokenizer.count(around.begin_text());
  Ingredients ingredients(tokenizer, part, trained_qa);
  for (const WeightedTask& weighted : settings.tasks) {
    const Task& task = task_named(weighted.name);
    require(task.is_needle_task || wording == kRulerWording,
            "{} has only RULER's wording; evaluate it apart from the needle tasks in the wording '{}'", task.name,
            wording);
    writers_.push_back(task.open(task, {settings, ingredients, wording, SampleUse::evaluation}));
  }
}

RulerSample RulerGenerator::sample(std::string_view task, Index length, Index number,
                                   std::optional<double> depth) const {
  require(!depth || (*depth >= 0 && *depth <= 1), "a depth is a number from 0 to 1");
  Random random(seed_, fmt::format("evaluation {} {} {}", task, length, depth.value_or(-1)), number);
  const Question question = writer(task).draw(random, length, depth);

  const auto tokens = std::span(question.tokens);
  RulerSample sample;
  sample.input = tokenizer_.decode(tokens.subspan(begin_tokens_));
  const std::size_t prefix = sample.input.rfind(question.prefix_start);
  require(prefix != std::string::npos, "generated tasks need a tokenizer whose normalizer leaves English as it is");
  sample.answer_prefix = sample.input.substr(prefix);
  sample.input.resize(prefix);
  sample.outputs = question.values;
  sample.outputs.insert(sample.outputs.end(), question.other_outputs.begin(), question.other_outputs.end());
  sample.task = &writer(task).task();
  if (wording_ != kRulerWording) sample.wording = wording_;

  std::optional<AnswerPlace> answer;
  if (sample.task->is_needle_task) {
    const Index space_token = question.needles.front().begin;
    answer = {std::ssize(tokenizer_.decode(tokens.first(space_token).subspan(begin_tokens_))) + 1, space_token + 1};
  }
  sample.json = format_ruler_row(sample, std::ssize(tokens) + sample.answer_tokens(), number, answer);
  return sample;
}

void RulerGenerator::check_length(std::string_view task, Index length) const { writer(task).check_length(length); }

std::vector<std::string> RulerGenerator::warnings() const {
  std::vector<std::string> all;
  for (const auto& known : writers_) {
    if (!known->caveat().empty()) all.push_back("warning: " + known->caveat());
  }
  return all;
}

const QuestionWriter& RulerGenerator::writer(std::string_view task) const {
  for (const auto& known : writers_) {
    if (known->task().name == task) return *known;
  }
  throw Error("the generator was not set up for the task '{}'", task);
}

}  // namespace spantrain::inline data
