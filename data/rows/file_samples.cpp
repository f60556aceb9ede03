#include "data/rows/file_samples.h"

#include <algorithm>
#include <numeric>
#include <utility>

#include "core/random.h"
#include "data/rows/token_rows.h"

namespace spantrain {
namespace {

constexpr std::string_view kNoLoss = "no assistant's turn, or no text";

Overlong rule_for(const TokenRow& row, std::optional<Overlong> overlong) {
  return overlong.value_or(row.is_ruler() ? Overlong::error : Overlong::skip);
}

// Names the longest of the rows that are too long, so that one change of the length is enough.
void refuse_faulty_rows(const TokenFile& file, Index length, std::optional<Overlong> overlong) {
  const TokenRow* longest = nullptr;
  for (const TokenRow& row : file.rows()) {
    if (rule_for(row, overlong) != Overlong::error) continue;
    if (!row.has_loss_within(row.size())) {
      throw InputError("{}:{}: the row has nothing to learn ({}); remove it, or set data.overlong to skip", file.name(),
                       row.line(), kNoLoss);
    }
    if (longest == nullptr || row.size() > longest->size()) longest = &row;
  }
  if (longest == nullptr || longest->size() <= length) return;
  throw InputError(
      "{}:{}: a length of {} is too short for this row: the minimum is {} tokens, for its prompt and answer; "
      "raise the length, remove the row, or set data.overlong to skip or truncate",
      file.name(), longest->line(), length, longest->size());
}

}  // namespace

RowSelection::RowSelection(std::shared_ptr<const TokenFile> file, Index length, std::optional<Overlong> overlong)
    : file_(std::move(file)), counts_{file_->name(), length, std::ssize(file_->rows())} {
  refuse_faulty_rows(*file_, length, overlong);
  rows_.reserve(counts_.rows);
  for (Index number = 0; number < counts_.rows; ++number) {
    const TokenRow& row = file_->rows()[number];
    const bool fits = row.size() <= length;
    const bool used = row.has_loss_within(length) && (fits || rule_for(row, overlong) == Overlong::truncate);
    counts_.longest = std::max(counts_.longest, row.size());
    if (used) rows_.push_back(number);
    if (used && fits) continue;
    if (counts_.first_line == 0) counts_.first_line = row.line();
    ++(used ? counts_.truncated : row.has_loss_within(row.size()) ? counts_.skipped : counts_.unsupervised);
  }
  if (rows_.empty()) throw InputError("no row can be used: {}", counts_.describe());
}

TrainingSample RowSelection::at(Index number) const { return file_->sample(rows_.at(number), counts_.length); }

void RowSelection::shuffle(Random random) {
  for (Index row = 0; row < size(); ++row) std::swap(rows_[row], rows_[random.below(row + 1)]);
}

std::string RowCounts::describe() const {
  std::string text = fmt::format("{}: {} of {} rows are used at a length of {}", file.string(), used(), rows, length);
  if (all_whole()) return text;
  if (truncated > 0) text += fmt::format("; {} too long and truncated", truncated);
  if (skipped > 0) text += fmt::format("; {} too long and skipped", skipped);
  if (unsupervised > 0) text += fmt::format("; {} skipped with nothing to learn ({})", unsupervised, kNoLoss);
  text += fmt::format("; the first is on line {}", first_line);
  if (skipped + truncated > 0)
    text += fmt::format(". The longest row has {} tokens: raise the length, or see data.overlong", longest);
  return text;
}

FileSamples::FileSamples(std::shared_ptr<const TokenFile> file, Index length, std::optional<Overlong> overlong,
                         std::uint64_t seed, Index place)
    : selection_(std::move(file), length, overlong), seed_(seed) {
  selection_.shuffle(Random(seed, "order of rows", place));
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

}  // namespace spantrain
