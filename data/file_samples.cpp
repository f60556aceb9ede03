#include "data/file_samples.h"

#include <numeric>
#include <utility>

#include "core/random.h"
#include "data/answer.h"
#include "data/ruler_file.h"

namespace spantrain {
namespace {

// A value's needle is where the prompt first holds it.
Question question_of(const RulerSample& row, const PromptTemplate& around, const Tokenizer& tokenizer) {
  const std::string prompt = row.prompt(around);
  Question question{tokenizer.encode(prompt), row.outputs, {}, {}};
  for (const std::string& value : row.outputs) {
    Range& needle = question.needles.emplace_back();
    for (const std::string& wanted : {" " + value, value}) {
      const std::size_t found = prompt.find(wanted);
      if (found == std::string::npos) continue;
      const auto begin = static_cast<Index>(found);
      needle = tokens_holding(tokenizer, question.tokens, 0, {begin, begin + std::ssize(wanted)});
      break;
    }
  }
  return question;
}

}  // namespace

FileSamples::FileSamples(const DataSettings& settings, const Tokenizer& tokenizer, Index end_token, std::uint64_t seed)
    : path_(settings.file), seed_(seed) {
  const PromptTemplate around(settings.prompt_template);
  Random random(seed, "order of rows");
  for (const RulerSample& row : read_ruler_file(path_)) {
    rows_.push_back(with_answer(question_of(row, around, tokenizer), tokenizer, end_token));
    if (const Index tokens = std::ssize(rows_.back().tokens); tokens > longest_tokens_) {
      longest_tokens_ = tokens;
      longest_line_ = row.line;
    }
    std::swap(rows_.back(), rows_[random.below(std::ssize(rows_))]);
  }
}

TrainingSample FileSamples::sample(Index number, Index length) const {
  check_length(length);
  // A pass steps through the shuffled rows by a stride that reaches all of them.
  const Index rows = std::ssize(rows_);
  Random random(seed_, "pass over rows", number / rows);
  Index stride = 1 + random.below(rows);
  while (std::gcd(stride, rows) != 1) ++stride;
  return rows_[(random.below(rows) + number % rows * stride) % rows];
}

void FileSamples::check_length(Index length) const {
  if (length >= longest_tokens_) return;
  throw InputError(
      "{}:{}: a length of {} is too short for this row: the minimum is {} tokens, for its prompt and answer; "
      "raise the length or remove the row",
      path_.string(), longest_line_, length, longest_tokens_);
}

}  // namespace spantrain
