#include "data/rows/file_samples.h"

#include <algorithm>
#include <numeric>
#include <utility>

#include "core/random.h"

namespace spantrain {
namespace {

constexpr std::string_view kNoLoss = "no assistant's turn, or no text";

Overlong rule_for(const TokenRow& row, std::optional<Overlong> overlong) {
  return overlong.value_or(row.is_ruler() ? Overlong::error : Overlong::skip);
}

// Names the longest of the rows that are too long, so that one change of the length is enough.
void refuse_faulty_rows(const TokenFile& file, Index length, std::optional<Overlong> overlong) {
  const TokenRow* longest = nullptr;
  for (const TokenRow& row : file.rows) {
    if (rule_for(row, overlong) != Overlong::error) continue;
    if (!row.has_loss_within(row.size())) {
      throw InputError("{}:{}: the row has nothing to learn ({}); remove it, or set data.overlong to skip",
                       file.path.string(), row.line(), kNoLoss);
    }
    if (longest == nullptr || row.size() > longest->size()) longest = &row;
  }
  if (longest == nullptr || longest->size() <= length) return;
  throw InputError(
      "{}:{}: a length of {} is too short for this row: the minimum is {} tokens, for its prompt and answer; "
      "raise the length, remove the row, or set data.overlong to skip or truncate",
      file.path.string(), longest->line(), length, longest->size());
}

}  // namespace

RowSelection select_rows(const TokenFile& file, Index length, std::optional<Overlong> overlong) {
  refuse_faulty_rows(file, length, overlong);
  RowSelection selection{{}, {file.path, length, std::ssize(file.rows)}};
  RowCounts& counts = selection.counts;
  for (const TokenRow& row : file.rows) {
    const bool fits = row.size() <= length;
    const bool used = row.has_loss_within(length) && (fits || rule_for(row, overlong) == Overlong::truncate);
    counts.longest = std::max(counts.longest, row.size());
    if (used) selection.rows.push_back(&row);
    if (used && fits) continue;
    if (counts.first_line == 0) counts.first_line = row.line();
    ++(used ? counts.truncated : row.has_loss_within(row.size()) ? counts.skipped : counts.unsupervised);
  }
  if (selection.rows.empty()) throw InputError("no row can be used: {}", counts.describe());
  return selection;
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
    : file_(std::move(file)), selection_(select_rows(*file_, length, overlong)), seed_(seed) {
  Random random(seed, "order of rows", place);
  for (Index row = 0; row < std::ssize(selection_.rows); ++row)
    std::swap(selection_.rows[row], selection_.rows[random.below(row + 1)]);
}

TrainingSample FileSamples::sample(Index number) const {
  // A pass steps through the shuffled rows by a stride that reaches all of them.
  const Index rows = std::ssize(selection_.rows);
  Random random(seed_, "pass over rows", number / rows);
  Index stride = 1 + random.below(rows);
  while (std::gcd(stride, rows) != 1) ++stride;
  return selection_.rows[(random.below(rows) + number % rows * stride) % rows]->sample(counts().length);
}

}  // namespace spantrain
