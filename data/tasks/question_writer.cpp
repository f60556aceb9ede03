#include "data/tasks/question_writer.h"

namespace spantrain::inline data {

void QuestionWriter::check_length(Index length) const {
  constexpr Index kLongestSample = Index{1} << 28;
  require(length >= least_length(),
          "a length of {} is too short for {}: the minimum is {} tokens, for its prompt and {}", length, task_.name,
          least_length(),
          use_ == SampleUse::evaluation ? fmt::format("the {} kept free", task_.answer_tokens) : "answer");
  require(length <= kLongestSample, "a length of {} is too long: the maximum is {} tokens", length, kLongestSample);
}

Index QuestionWriter::answer_room(const Question& question, const Tokenizer& tokenizer) const {
  if (use_ == SampleUse::evaluation) return task_.answer_tokens;
  Index tokens = tokenizer.count(answer_text(question.values, question.separators)) + 1;
  for (const Question& follow_up : question.follow_ups)
    tokens += std::ssize(follow_up.tokens) + answer_room(follow_up, tokenizer);
  return tokens;
}

}  // namespace spantrain::inline data
