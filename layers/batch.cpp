#include "layers/batch.h"

#include <algorithm>

namespace spantrain::inline layers {
namespace {

void append_to_part(BatchPart& part, const Batch& whole, Range rows, bool moves_needles) {
  Batch& batch = part.batch;
  const Index shift = std::ssize(batch.tokens) - rows.begin;
  batch.tokens.insert(batch.tokens.end(), whole.tokens.begin() + rows.begin, whole.tokens.begin() + rows.end);
  const Range losses = part.losses.emplace_back(losses_among(whole, rows));
  for (Index i = losses.begin; i < losses.end; ++i) {
    batch.loss_rows.push_back(whole.loss_rows[i] + shift);
    batch.targets.push_back(whole.targets[i]);
    if (whole.needles.empty()) continue;
    const Range needle = whole.needles[i];
    batch.needles.push_back(moves_needles && !needle.empty() ? Range{needle.begin + shift, needle.end + shift}
                                                             : needle);
  }
}

}  // namespace

StepResult& StepResult::operator+=(const StepResult& other) {
  loss += other.loss;
  correct += other.correct;
  routing.loss += other.routing.loss;
  routing.searches += other.routing.searches;
  routing.hits += other.routing.hits;
  experts.balance_loss += other.experts.balance_loss;
  experts.loads.resize(std::max(experts.loads.size(), other.experts.loads.size()));
  for (size_t layer = 0; layer < other.experts.loads.size(); ++layer) {
    const std::vector<Index>& more = other.experts.loads[layer];
    experts.loads[layer].resize(more.size());
    for (size_t expert = 0; expert < more.size(); ++expert) experts.loads[layer][expert] += more[expert];
  }
  return *this;
}

BatchPart BatchPart::of_sequences(const Batch& whole, std::span<const Range> sequences) {
  BatchPart part;
  part.batch.starts.push_back(0);
  for (const Range rows : sequences) {
    append_to_part(part, whole, rows, true);
    part.batch.starts.push_back(std::ssize(part.batch.tokens));
  }
  return part;
}

BatchPart BatchPart::of_segments(const Batch& sequence, std::span<const Range> segments) {
  BatchPart part;
  for (const Range rows : segments) append_to_part(part, sequence, rows, false);
  part.batch.starts = {0, std::ssize(part.batch.tokens)};
  return part;
}

void BatchPart::add_result(const StepResult& result, StepResult& sum) const {
  sum += result;
  if (result.logits.empty()) return;
  const Index vocabulary = std::ssize(result.logits) / std::ssize(batch.loss_rows);
  auto next = result.logits.begin();
  for (const Range range : losses) {
    std::copy_n(next, range.size() * vocabulary, sum.logits.begin() + range.begin * vocabulary);
    next += range.size() * vocabulary;
  }
}

Range losses_among(const Batch& batch, Range rows) {
  const auto before = [&](Index row) {
    return std::ranges::lower_bound(batch.loss_rows, row) - batch.loss_rows.begin();
  };
  return {before(rows.begin), before(rows.end)};
}

}  // namespace spantrain::inline layers
