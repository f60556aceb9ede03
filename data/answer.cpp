#include "data/answer.h"

namespace spantrain::inline data {
namespace {

std::string value_with_separator(std::span<const std::string> values, std::span<const std::string> separators,
                                 std::size_t number) {
  if (!separators.empty()) return separators[number] + values[number];
  return (number == 0 ? " " : ", ") + values[number];
}

void append_answered(TrainingSample& sample, const Question& question, const Tokenizer& tokenizer, Index end_token) {
  sample.tokens.insert(sample.tokens.end(), question.tokens.begin(), question.tokens.end());
  Index position = std::ssize(sample.tokens);
  tokenizer.encode(answer_text(question.values, question.separators), sample.tokens);

  const auto bytes_of = [&question](std::size_t number) {
    return std::ssize(value_with_separator(question.values, question.separators, number));
  };
  std::size_t value = 0;
  Index bytes_left = bytes_of(0);  // to the end of that value
  for (; position < std::ssize(sample.tokens); ++position) {
    while (bytes_left <= 0 && value + 1 < question.values.size()) bytes_left += bytes_of(++value);
    sample.supervised.push_back({position, question.needles[value]});
    bytes_left -= std::ssize(tokenizer.bytes_of(sample.tokens[position]));
  }
  sample.tokens.push_back(end_token);
  sample.supervised.push_back({position, {}});
}

}  // namespace

std::string answer_text(std::span<const std::string> values, std::span<const std::string> separators) {
  std::string text;
  for (std::size_t number = 0; number < values.size(); ++number)
    text += value_with_separator(values, separators, number);
  return text;
}

TrainingSample with_answer(const Question& question, const Tokenizer& tokenizer, Index end_token) {
  TrainingSample sample;
  append_answered(sample, question, tokenizer, end_token);
  for (const Question& follow_up : question.follow_ups) append_answered(sample, follow_up, tokenizer, end_token);
  return sample;
}

Range tokens_holding(const Tokenizer& tokenizer, std::span<const Index> tokens, Index first, Range wanted) {
  Range range{first, first};
  for (Index bytes = 0; bytes < wanted.end; ++range.end) {
    bytes += std::ssize(tokenizer.bytes_of(tokens[range.end]));
    if (bytes <= wanted.begin) range.begin = range.end + 1;
  }
  return range;
}

}  // namespace spantrain::inline data
