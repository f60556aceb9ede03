#include "data/rows/token_rows.h"

#include <algorithm>

#include "data/answer.h"
#include "data/rows/row_file.h"
#include "data/training_data.h"

namespace spantrain {
namespace {

// Turns each kind of TextRow into a sample.
struct RowEncoder {
  const Tokenizer& tokenizer;
  const PromptTemplate& around;
  Index answer_end;
  Index document_end;

  // A value's needle is where the prompt first holds it.
  TrainingSample operator()(const RulerSample& row) const {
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
    return with_answer(question, tokenizer, answer_end);
  }

  TrainingSample operator()(const Transcript& transcript) const {
    TrainingSample sample;
    for (const Exchange& exchange : transcript.exchanges) append(sample, exchange, answer_end);
    tokenizer.encode(transcript.tail, sample.tokens);
    return sample;
  }

  TrainingSample operator()(const Document& document) const {
    TrainingSample sample;
    append(sample, {{}, document.text}, document_end);
    return sample;
  }

  // Returns where the answer starts. Prompt and answer are encoded as one text, unless a token would then reach across:
  // a model never meets such a token after a prompt, and it could neither carry loss nor go without.
  Index encode(const Exchange& exchange, std::vector<Index>& tokens) const {
    const Index first = std::ssize(tokens);
    tokenizer.encode(exchange.prompt + exchange.answer, tokens);
    Index start = first;
    Index bytes_left = std::ssize(exchange.prompt);
    for (; bytes_left > 0; ++start) bytes_left -= std::ssize(tokenizer.bytes_of(tokens[start]));
    if (bytes_left == 0) return start;

    tokens.resize(first);
    tokenizer.encode(exchange.prompt, tokens);
    start = std::ssize(tokens);
    tokenizer.encode(exchange.answer, tokens);
    return start;
  }

  void append(TrainingSample& sample, const Exchange& exchange, Index end_token) const {
    const Index start = encode(exchange, sample.tokens);
    const bool has_ended = std::ssize(sample.tokens) > start && sample.tokens.back() == end_token;
    if (!has_ended) sample.tokens.push_back(end_token);
    if (!exchange.learnt) return;
    for (Index position = std::max<Index>(start, 1); position < std::ssize(sample.tokens); ++position)
      sample.supervised.push_back({position, {}});
  }
};

}  // namespace

TokenRow::TokenRow(const TrainingSample& sample, Index line, bool is_ruler)
    : tokens_(sample.tokens.begin(), sample.tokens.end()), line_(line), is_ruler_(is_ruler) {
  for (const auto& [position, needle] : sample.supervised) {
    if (runs_.empty() || runs_.back().positions.end != position || runs_.back().needle != needle)
      runs_.push_back({{position, position}, needle});
    ++runs_.back().positions.end;
  }
}

TrainingSample TokenRow::sample(Index length) const {
  TrainingSample sample;
  sample.tokens.assign(tokens_.begin(), tokens_.begin() + std::min(length, size()));
  for (const auto& [positions, needle] : runs_) {
    for (Index position = positions.begin; position < std::min(positions.end, length); ++position)
      sample.supervised.push_back({position, needle});
  }
  return sample;
}

std::shared_ptr<const TokenFile> RowCache::file(const std::filesystem::path& path, const DataSettings& settings) {
  auto& known = files_[{path, settings.prompt_template}];
  if (known) return known;
  const PromptTemplate around(settings.prompt_template);
  const RowEncoder encoder{tokenizer_, around, answer_end_token(settings, tokenizer_, end_token_), end_token_};
  TokenFile read{path, {}};
  for_each_row(path, around, [&](const TextRow& row, Index line) {
    read.rows.emplace_back(std::visit(encoder, row), line, std::holds_alternative<RulerSample>(row));
  });
  known = std::make_shared<const TokenFile>(std::move(read));
  return known;
}

}  // namespace spantrain
