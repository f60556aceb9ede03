#include "data/ruler_generator.h"

#include "data/needles/question_writer.h"

namespace spantrain::inline data {

RulerGenerator::RulerGenerator(const DataSettings& settings, ProsePart part, const Tokenizer& tokenizer,
                               std::uint64_t seed, std::string_view wording)
    : tokenizer_(tokenizer), seed_(seed), wording_(wording) {
  if (const PromptTemplate around(settings.prompt_template, tokenizer); !around.is_chat())
    begin_tokens_ = tokenizer.count(around.begin_text());
  Ingredients ingredients(tokenizer, part);
  for (const WeightedTask& task : settings.tasks) {
    writers_.push_back(
        std::make_shared<QuestionWriter>(needle_task(task.name), wording, settings, ingredients, AnswerRoom::ruler));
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
  const std::size_t prefix = sample.input.rfind(writer(task).wording().prefix_start);
  require(prefix != std::string::npos, "needle tasks need a tokenizer whose normalizer leaves English as it is");
  sample.answer_prefix = sample.input.substr(prefix);
  sample.input.resize(prefix);
  sample.outputs = question.values;
  if (wording_ != kRulerWording) sample.wording = wording_;

  const Index space_token = question.needles.front().begin;
  const Index answer_byte = std::ssize(tokenizer_.decode(tokens.first(space_token).subspan(begin_tokens_))) + 1;
  sample.json = format_ruler_row(sample, std::ssize(tokens) + kRulerAnswerTokens, answer_byte, space_token + 1);
  return sample;
}

void RulerGenerator::check_length(std::string_view task, Index length) const { writer(task).check_length(length); }

const QuestionWriter& RulerGenerator::writer(std::string_view task) const {
  for (const auto& known : writers_) {
    if (known->task().name == task) return *known;
  }
  throw Error("the generator was not set up for the task '{}'", task);
}

}  // namespace spantrain::inline data
