#include "data/answer.h"

#include <utility>

#include "core/text.h"

namespace spantrain {
namespace {

constexpr std::string_view kBetweenValues = ", ";

}  // namespace

std::string answer_text(std::span<const std::string> values) { return " " + join(values, kBetweenValues); }

TrainingSample with_answer(Question question, const Tokenizer& tokenizer, Index end_token) {
  TrainingSample sample;
  sample.tokens = std::move(question.tokens);
  sample.answer_start = std::ssize(sample.tokens);
  tokenizer.encode(answer_text(question.values), sample.tokens);

  std::size_t value = 0;
  Index bytes_left = 1 + std::ssize(question.values[0]);  // to the end of that value
  for (const Index token : std::span(sample.tokens).subspan(sample.answer_start)) {
    while (bytes_left <= 0) bytes_left += std::ssize(kBetweenValues) + std::ssize(question.values[++value]);
    sample.needles.push_back(question.needles[value]);
    bytes_left -= std::ssize(tokenizer.bytes_of(token));
  }
  sample.tokens.push_back(end_token);
  sample.needles.emplace_back();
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

}  // namespace spantrain
