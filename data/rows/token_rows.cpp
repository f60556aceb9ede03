#include "data/rows/token_rows.h"

#include <algorithm>

#include "data/answer.h"
#include "data/json_lines.h"
#include "data/rows/columns.h"
#include "data/rows/row_file.h"
#include "data/token_offsets.h"

namespace spantrain::inline data {
namespace {

// A shorter document is tokenized again for each of its pieces.
constexpr Index kLongDocument = 4096;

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
    const TokenOffsets offsets(tokenizer, prompt, question.tokens);
    for (const std::string& value : row.outputs) {
      Range& needle = question.needles.emplace_back();
      for (const std::string& wanted : {" " + value, value}) {
        const std::size_t found = prompt.find(wanted);
        if (found == std::string::npos) continue;
        const auto begin = static_cast<Index>(found);
        needle = offsets.holding({begin, begin + std::ssize(wanted)});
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

  // The tokens are those of the whole text, as in transformers. One that reaches into a learnt part carries loss.
  TrainingSample operator()(const ChatText& chat) const {
    TrainingSample sample{tokenizer.encode(chat.text), {}};
    const TokenOffsets offsets(tokenizer, chat.text, sample.tokens);
    Index position = 1;
    for (const Range bytes : chat.learnt) {
      if (bytes.empty()) continue;
      const Range tokens = offsets.holding(bytes);
      for (position = std::max(position, tokens.begin); position < tokens.end; ++position)
        sample.supervised.push_back({position, {}});
    }
    return sample;
  }

  TrainingSample operator()(const Document& document) const {
    TrainingSample sample;
    if (document.text.empty()) return {{document_end}, {}};
    append(sample, {{}, around.with_begin_text(document.text)}, document_end);
    return sample;
  }

  // Returns where the answer starts. Prompt and answer are encoded as one text, unless a token would then reach across:
  // a model never meets such a token after a prompt, and it could neither carry loss nor go without.
  Index encode(const Exchange& exchange, std::vector<Index>& tokens) const {
    const Index first = std::ssize(tokens);
    const std::string text = exchange.prompt + exchange.answer;
    tokenizer.encode(text, tokens);
    if (exchange.prompt.empty()) return first;
    const Index seam = std::ssize(exchange.prompt);
    const Range across = TokenOffsets(tokenizer, text, std::span(tokens).subspan(first)).holding({seam, seam});
    if (across.empty()) return first + across.begin;

    tokens.resize(first);
    tokenizer.encode(exchange.prompt, tokens);
    const Index start = std::ssize(tokens);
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

RowKind kind_of(const TextRow& row, const RowSource::Part& part) {
  if (part.kind == RowSource::Part::Kind::document) return RowKind::text_file;
  if (std::holds_alternative<Document>(row)) return RowKind::text;
  return std::holds_alternative<RulerSample>(row) ? RowKind::ruler : RowKind::dialogue;
}

TrainingSample learnt_whole(std::vector<Index> tokens) {
  TrainingSample sample{std::move(tokens), {}};
  for (Index position = 1; position < std::ssize(sample.tokens); ++position)
    sample.supervised.push_back({position, {}});
  return sample;
}

}  // namespace

TokenRow::TokenRow(const TrainingSample& sample, const LinePlace& place, RowKind kind)
    : place_(place),
      size_(sample.tokens.size()),
      first_loss_(sample.supervised.empty() ? 0 : sample.supervised.front().position),
      kind_(static_cast<std::uint32_t>(kind)) {}

TokenFile::TokenFile(RowSource lines, Tokenizer tokenizer, const DataSettings& settings, Index end_token,
                     std::shared_ptr<CutRows> cut_rows)
    : lines_(std::move(lines)),
      tokenizer_(std::move(tokenizer)),
      around_(settings.prompt_template, tokenizer_),
      columns_(settings.columns),
      ignores_columns_(!columns_.empty()),
      answer_end_(around_.end_of_turn().value_or(end_token)),
      document_end_(end_token),
      cut_rows_(std::move(cut_rows)) {
  const RowEncoder encoder{tokenizer_, around_, answer_end_, document_end_};
  for_each_json_line(lines_, [&](const JsonLine& line) {
    require(rows_.size() < UINT32_MAX, "a file may have at most {} rows; split it", UINT32_MAX);
    const TextRow row = read_row(line, around_, columns_);
    ignores_columns_ = ignores_columns_ && !with_columns_renamed(line.value, columns_);
    const TrainingSample sample = std::visit(encoder, row);
    const RowKind kind = kind_of(row, lines_.part_of(line.number));
    const bool may_be_split =
        kind == RowKind::text_file || (kind == RowKind::text && settings.overlong == Overlong::split);
    if (may_be_split && std::ssize(sample.tokens) > kLongDocument)
      long_documents_.add(std::ssize(rows_), sample.tokens);
    rows_.emplace_back(sample, line.place, kind);
  });
}

TrainingSample TokenFile::sample(Index row, Range tokens) const {
  if (long_documents_.has(row)) return learnt_whole(long_documents_.read(row, tokens));
  if (tokens.begin > 0 || rows_[row].size() <= 2 * tokens.end) return read(row, tokens);
  return cut_rows_->sample({this, row, tokens.end}, [&] { return read(row, tokens); });
}

TrainingSample TokenFile::read(Index row, Range tokens) const {
  const RowEncoder encoder{tokenizer_, around_, answer_end_, document_end_};
  TrainingSample sample;
  revisit_json_line(lines_, rows_[row].place(),
                    [&](const JsonLine& line) { sample = std::visit(encoder, read_row(line, around_, columns_)); });
  sample.tokens.resize(std::min(tokens.end, std::ssize(sample.tokens)));
  if (tokens.begin > 0) return learnt_whole({sample.tokens.begin() + tokens.begin, sample.tokens.end()});
  std::erase_if(sample.supervised, [tokens](const SupervisedToken& token) { return token.position >= tokens.end; });
  return sample;
}

std::shared_ptr<const TokenFile> RowCache::file(const std::filesystem::path& path, const DataSettings& settings) {
  auto& known = files_[{path, settings.prompt_template, settings.columns, settings.overlong == Overlong::split}];
  if (known) return known;
  RowSource lines(path, std::min(room_, LineFile::kSmallFile));
  room_ -= lines.lines().held_bytes();
  known = std::make_shared<const TokenFile>(std::move(lines), tokenizer_, settings, end_token_, cut_rows_);
  return known;
}

}  // namespace spantrain::inline data
