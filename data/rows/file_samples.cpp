#include "data/rows/file_samples.h"

#include <algorithm>
#include <map>
#include <numeric>
#include <utility>

#include "core/random.h"
#include "data/rows/token_rows.h"

namespace spantrain::inline data {
namespace {

constexpr std::string_view kNoLoss = "no assistant's turn, or no text";

// Only a document can be split: a later piece of any other row would lack its prompt.
Overlong rule_for(const TokenRow& row, std::optional<Overlong> overlong) {
  if (row.kind() == RowKind::ruler && overlong.value_or(Overlong::split) == Overlong::split) return Overlong::error;
  if (row.kind() == RowKind::text_file) return overlong.value_or(Overlong::split);
  return overlong == Overlong::split && row.kind() != RowKind::text ? Overlong::skip
                                                                    : overlong.value_or(Overlong::skip);
}

// Names the longest of the rows that are too long, so that one change of the length is enough.
void refuse_faulty_rows(const TokenFile& file, Index length, std::optional<Overlong> overlong) {
  const TokenRow* longest = nullptr;
  for (const TokenRow& row : file.rows()) {
    if (rule_for(row, overlong) != Overlong::error) continue;
    if (!row.has_loss_within(row.size())) {
      throw InputError("{}: the row has nothing to learn ({}); remove it, or set data.overlong to skip",
                       file.where(row), kNoLoss);
    }
    if (longest == nullptr || row.size() > longest->size()) longest = &row;
  }
  if (longest == nullptr || longest->size() <= length) return;
  throw InputError(
      "{}: a length of {} is too short for this row: the minimum is {} tokens, for its prompt and answer; "
      "raise the length, remove the row, or set data.overlong to skip or truncate",
      file.where(*longest), length, longest->size());
}

}  // namespace

RowSelection::RowSelection(std::shared_ptr<const TokenFile> file, Index length, std::optional<Overlong> overlong)
    : file_(std::move(file)), counts_{file_->name(), length, std::ssize(file_->rows())} {
  refuse_faulty_rows(*file_, length, overlong);
  pieces_.reserve(counts_.rows);
  for (Index row = 0; row < counts_.rows; ++row) select(row, rule_for(file_->rows()[row], overlong));
  counts_.samples = std::ssize(pieces_);
  counts_.ignores_columns = file_->ignores_columns();
  counts_.listing = file_->listing();
  if (pieces_.empty()) throw InputError("no row can be used: {}", counts_.describe());
}

void RowSelection::select(Index number, Overlong rule) {
  const TokenRow& row = file_->rows()[number];
  const Index length = counts_.length;
  const bool fits = row.size() <= length;
  const bool used = row.has_loss_within(length) && (fits || rule == Overlong::truncate || rule == Overlong::split);
  // A last piece of one token would have nothing to predict.
  const Index pieces = !used ? 0 : rule == Overlong::split ? ceil_div(row.size() - 1, length) : 1;
  for (Index piece = 0; piece < pieces; ++piece) {
    pieces_.push_back({static_cast<std::uint32_t>(number), static_cast<std::uint32_t>(piece)});
    counts_.tokens_used += tokens_of(pieces_.back()).size();
  }
  counts_.tokens += row.size();
  counts_.longest = std::max(counts_.longest, row.size());
  if (used && !fits && rule == Overlong::split) ++counts_.split;
  if (used && (fits || rule == Overlong::split)) return;
  if (counts_.first_line == 0) {
    counts_.first_line = row.line();
    counts_.first_place = file_->where(row);
  }
  ++(used ? counts_.truncated : row.has_loss_within(row.size()) ? counts_.skipped : counts_.unsupervised);
}

Range RowSelection::tokens_of(Piece piece) const {
  const Index begin = piece.number * counts_.length;
  return {begin, std::min(begin + counts_.length, file_->rows()[piece.row].size())};
}

TrainingSample RowSelection::at(Index number) const {
  if (pack_starts_.empty()) return file_->sample(pieces_.at(number).row, tokens_of(pieces_[number]));
  TrainingSample packed;
  for (Index piece = pack_starts_.at(number); piece < pack_starts_.at(number + 1); ++piece) {
    const TrainingSample sample = file_->sample(pieces_[piece].row, tokens_of(pieces_[piece]));
    const Index start = std::ssize(packed.tokens);
    if (start > 0) packed.later_starts.push_back(start);
    packed.tokens.insert(packed.tokens.end(), sample.tokens.begin(), sample.tokens.end());
    for (const auto& [position, needle] : sample.supervised)
      packed.supervised.push_back(
          {start + position, needle.empty() ? Range() : Range{start + needle.begin, start + needle.end}});
  }
  return packed;
}

void RowSelection::shuffle(Random random) {
  for (Index piece = 0; piece < size(); ++piece) std::swap(pieces_[piece], pieces_[random.below(piece + 1)]);
}

void RowSelection::pack() {
  std::vector<std::vector<Piece>> samples;
  std::multimap<Index, std::size_t> by_room;
  for (const Piece piece : pieces_) {
    const Index size = tokens_of(piece).size();
    auto fullest = by_room.lower_bound(size);
    if (fullest == by_room.end()) {
      fullest = by_room.emplace(counts_.length, samples.size());
      samples.emplace_back();
    }
    const auto [room, sample] = *fullest;
    by_room.erase(fullest);
    samples[sample].push_back(piece);
    if (room > size) by_room.emplace(room - size, sample);
  }
  pieces_.clear();
  pack_starts_ = {0};
  for (const std::vector<Piece>& sample : samples) {
    pieces_.insert(pieces_.end(), sample.begin(), sample.end());
    pack_starts_.push_back(std::ssize(pieces_));
    counts_.most_sequences = std::max(counts_.most_sequences, std::ssize(sample));
  }
  counts_.samples = std::ssize(samples);
  counts_.is_packed = true;
}

std::string RowCounts::describe(const std::string& lengths) const {
  const std::string name = listing.empty() ? file.string() : fmt::format("{} ({})", file.string(), listing);
  std::string text = fmt::format("{}: {} of {} rows are used at a length of {}", name, used(), rows,
                                 lengths.empty() ? std::to_string(length) : lengths);
  if (split > 0) text += fmt::format("; {} too long and split", split);
  if (truncated > 0) text += fmt::format("; {} too long and truncated", truncated);
  if (skipped > 0) text += fmt::format("; {} too long and skipped", skipped);
  if (unsupervised > 0) text += fmt::format("; {} skipped with nothing to learn ({})", unsupervised, kNoLoss);
  if (first_line > 0) {
    const bool is_line = first_place == fmt::format("{}:{}", file.string(), first_line);
    text += "; the first is " + (is_line ? fmt::format("on line {}", first_line) : first_place);
  }
  text += fmt::format(". That is {} of {} tokens ({}%), {} {} samples", tokens_used, tokens,
                      100 * tokens_used / std::max<Index>(tokens, 1), is_packed ? "packed into" : "in", samples);
  if (skipped + truncated > 0) {
    text += fmt::format(
        ". The longest row has {} tokens: raise the length, or see data.overlong, which can split documents", longest);
  }
  return ignores_columns ? text + ". No row has a column that data.columns names" : text;
}

FileSamples::FileSamples(std::shared_ptr<const TokenFile> file, Index length, std::optional<Overlong> overlong,
                         std::uint64_t seed, Index place, bool pack)
    : selection_(std::move(file), length, overlong), seed_(seed) {
  selection_.shuffle(Random(seed, "order of rows", place));
  if (pack) selection_.pack();
}

TrainingSample FileSamples::sample(Index number) const {
  // A pass steps through the shuffled rows by a stride that reaches all of them.
  const Index rows = selection_.size();
  Random random(seed_, "pass over rows", number / rows);
  Index stride = 1 + random.below(rows);
  while (std::gcd(stride, rows) != 1) ++stride;
  const auto steps = static_cast<std::uint64_t>(number % rows) * stride;  // of two factors below 2^32
  return selection_.at(static_cast<Index>((random.below(rows) + steps) % rows));
}

}  // namespace spantrain::inline data
