#include "inference/session.h"

#include <algorithm>
#include <limits>

#include "kernels/chunk_size.h"
#include "kernels/elementwise/elementwise.h"

namespace spantrain::inline inference {
namespace {

constexpr Index kExactChunk = 256;
constexpr Index kReusableChunk = 1024;  // on a CPU
// Bounds the matrix of Logits::all.
constexpr Index kMostLogitRows = 256;
// The next prompt usually differs from this one near its end, where the question is. So chunks also end at these
// distances from the end, and leave snapshots there.
constexpr Index kSnapshotDistances[] = {512, 256, 64, 16};
constexpr Index kShortestExtraChunk = 16;

bool is_recurrent(const Model& model, std::size_t layer) {
  return model.config().layers[layer].kind == MixerKind::mamba;
}

Index row_bytes(std::span<const Tensor> tensors) {
  Index bytes = 0;
  for (const Tensor& tensor : tensors) bytes += tensor.columns() * size_of(tensor.dtype());
  return bytes;
}

Index whole_bytes(std::span<const Tensor> tensors) {
  Index bytes = 0;
  for (const Tensor& tensor : tensors) bytes += tensor.size() * size_of(tensor.dtype());
  return bytes;
}

Tensor cache_like(const Tensor& tensor, Index rows) {
  return {rows, tensor.columns(), tensor.dtype(), tensor.device(), Purpose::cache};
}

void copy_each(std::span<const Tensor> from, std::span<const Tensor> to) {
  for (std::size_t i = 0; i < from.size(); ++i) {
    if (from[i].size() > 0) kernels::copy(from[i], to[i]);
  }
}

// Drops the snapshot that leaves the smallest gap for its distance from the end. The gaps then grow geometrically, so a
// rewind reads again a number of tokens in proportion to those that it forgets.
void drop_a_snapshot(std::vector<Snapshot>& snapshots) {
  std::size_t dropped = 0;
  double least = std::numeric_limits<double>::infinity();
  for (std::size_t i = 0; i + 1 < snapshots.size(); ++i) {
    const Index gap = snapshots[i + 1].length - (i > 0 ? snapshots[i - 1].length : 0);
    const Index distance = snapshots.back().length - snapshots[i + 1].length + kShortestExtraChunk;
    const double cost = static_cast<double>(gap) / static_cast<double>(distance);
    if (snapshots[i].pinned || cost >= least) continue;
    least = cost;
    dropped = i;
  }
  snapshots.erase(snapshots.begin() + static_cast<Index>(dropped));
}

}  // namespace

SessionOptions reusable_session(Device device, Reuse reuse, bool skip_unread_rows) {
  return {reuse == Reuse::exact ? kExactChunk : chunk_size(device, kReusableChunk), skip_unread_rows, reuse};
}

Index common_prefix(std::span<const Index> a, std::span<const Index> b) {
  return std::ranges::mismatch(a, b).in1 - a.begin();
}

Session::Session(const Model& model, SessionOptions options, Index capacity)
    : model_(&model), options_(options), state_(model.start_sequence(capacity)) {}

bool Session::takes_snapshots() const { return options_.reuse != Reuse::none && model_->config().has_mamba(); }

Index Session::chunk_end(Index prompt_length, Logits wanted) const {
  const Index chunk = options_.prefill_chunk;
  Index end = std::min(prompt_length, length() + chunk - (options_.reuse == Reuse::exact ? length() % chunk : 0));
  if (wanted == Logits::all) return std::min(end, length() + kMostLogitRows);
  if (options_.reuse != Reuse::longest || !takes_snapshots()) return end;
  for (const Index distance : kSnapshotDistances) {
    if (prompt_length - distance >= length() + kShortestExtraChunk) end = std::min(end, prompt_length - distance);
  }
  return end;
}

std::vector<float> Session::prefill_chunk(std::span<const Index> prompt, Logits wanted, AttentionTrace* trace) {
  ensure(length() < std::ssize(prompt), "the session has read the whole prompt already");
  const Range range{length(), chunk_end(std::ssize(prompt), wanted)};
  const std::span<const Index> chunk = prompt.subspan(range.begin, range.size());
  const bool gives_last = wanted == Logits::last && range.end == std::ssize(prompt);
  const Index rows = wanted == Logits::all ? range.size() : static_cast<Index>(gives_last);
  std::vector<float> logits =
      model_->extend(state_, chunk, rows, options_.skip_unread_rows, gives_last ? trace : nullptr);
  history_.tokens.insert(history_.tokens.end(), chunk.begin(), chunk.end());

  const bool is_exact =
      options_.reuse == Reuse::exact && range.begin == history_.exact_length && range.size() == options_.prefill_chunk;
  if (is_exact) history_.exact_length = range.end;
  if (takes_snapshots() && (is_exact || options_.reuse == Reuse::longest)) take_snapshot();
  return logits;
}

std::vector<float> Session::prefill(std::span<const Index> prompt) {
  ensure(common_prefix(tokens(), prompt) == length(), "the prompt does not start with the session's tokens");
  std::vector<float> logits = prefill_chunk(prompt, Logits::last);
  while (length() < std::ssize(prompt)) logits = prefill_chunk(prompt, Logits::last);
  return logits;
}

void Session::read_all(std::span<const Index> prompt) {
  while (length() < std::ssize(prompt)) prefill_chunk(prompt, Logits::none);
}

std::vector<float> Session::decode(Index token, AttentionTrace* trace) {
  std::vector<float> logits = model_->extend(state_, {&token, 1}, 1, options_.skip_unread_rows, trace);
  history_.tokens.push_back(token);
  return logits;
}

std::vector<float> Session::decode_together(std::span<Session* const> sessions, std::span<const Index> tokens,
                                            std::span<AttentionTrace* const> traces) {
  std::vector<NextToken> sequences;
  for (std::size_t i = 0; i < sessions.size(); ++i) sequences.push_back({&sessions[i]->state_, tokens[i], traces[i]});
  std::vector<float> logits = sessions.front()->model_->decode(sequences);
  for (std::size_t i = 0; i < sessions.size(); ++i) sessions[i]->history_.tokens.push_back(tokens[i]);
  return logits;
}

std::vector<float> Session::score(std::span<const Index> tokens, std::span<const Index> targets) {
  std::vector<float> losses = model_->extend_scoring(state_, tokens, targets);
  history_.tokens.insert(history_.tokens.end(), tokens.begin(), tokens.end());
  return losses;
}

void Session::take_snapshot() {
  const std::vector<Tensor> recurrent = tensors(0).recurrent;
  Snapshot snapshot{length(), {}};
  for (const Tensor& tensor : recurrent) snapshot.tensors.push_back(cache_like(tensor, tensor.rows()));
  copy_each(recurrent, snapshot.tensors);
  history_.snapshots.push_back(std::move(snapshot));
  if (std::ssize(history_.snapshots) > kMostSnapshots) drop_a_snapshot(history_.snapshots);
}

void Session::pin() {
  for (Snapshot& snapshot : history_.snapshots) snapshot.pinned = &snapshot == &history_.snapshots.back();
}

// The longest length up to `length` whose state is at hand.
Index Session::rewind_point(Index length) const {
  if (options_.reuse == Reuse::exact)
    length = std::min(length - length % options_.prefill_chunk, history_.exact_length);
  if (length == state_.length || !model_->config().has_mamba()) return length;
  const auto later = std::ranges::upper_bound(history_.snapshots, length, {}, &Snapshot::length);
  return later == history_.snapshots.begin() ? 0 : std::prev(later)->length;
}

Index Session::reusable(std::span<const Index> prompt) const {
  return prompt.empty() ? 0 : rewind_point(common_prefix(tokens(), prompt.first(prompt.size() - 1)));
}

// Takes on all but the caches of `source`, as they were at one of its rewind points. `source` may be this session.
void Session::start_from(const Session& source, Index point) {
  const std::vector<Tensor> recurrent = tensors(0).recurrent;
  const bool is_latest = point == source.length();
  if (&source != this) {
    history_ = source.history_;
    if (is_latest) copy_each(source.tensors(0).recurrent, recurrent);
  }
  history_.tokens.resize(point);
  history_.exact_length = std::min(history_.exact_length, point);
  std::erase_if(history_.snapshots, [point](const Snapshot& snapshot) { return snapshot.length > point; });
  state_.length = point;
  if (is_latest) return;
  if (!history_.snapshots.empty()) return copy_each(history_.snapshots.back().tensors, recurrent);
  for (const Tensor& tensor : recurrent) kernels::clear(tensor);
}

void Session::rewind(Index length) {
  ensure(length >= 0 && length <= state_.length, "cannot rewind a session of {} tokens to {}", state_.length, length);
  if (length == state_.length) return;
  const Index point = rewind_point(length);
  const std::vector<Index> kept(history_.tokens.begin(), history_.tokens.begin() + (point < length ? length : 0));
  start_from(*this, point);
  read_all(kept);
}

Session Session::fork(Index length, Index capacity) const {
  ensure(length >= 0 && length <= state_.length, "cannot fork a session of {} tokens at {}", state_.length, length);
  const Index point = length == state_.length ? length : rewind_point(length);
  Session copy(*model_, options_, std::max(capacity, length));
  copy_each(tensors(point).caches, copy.tensors(point).caches);
  copy.start_from(*this, point);
  copy.read_all(tokens().first(length));
  return copy;
}

Index Session::capacity() const {
  Index capacity = std::numeric_limits<Index>::max();
  for (std::size_t layer = 0; layer < state_.layers.size(); ++layer) {
    if (is_recurrent(*model_, layer)) continue;
    for (const Tensor& cache : state_.layers[layer].tensors) capacity = std::min(capacity, cache.rows());
  }
  return capacity;
}

void Session::reserve(Index capacity) {
  for (std::size_t layer = 0; layer < state_.layers.size(); ++layer) {
    for (Tensor& tensor : state_.layers[layer].tensors) {
      if (is_recurrent(*model_, layer) || tensor.rows() >= capacity) continue;
      const Tensor larger = cache_like(tensor, capacity);
      if (length() > 0) kernels::copy(tensor.slice_rows({0, length()}), larger.slice_rows({0, length()}));
      tensor = larger;
    }
  }
}

Index Session::bytes() const {
  auto bytes = static_cast<Index>(history_.tokens.capacity() * sizeof(Index));
  for (const MixerState& layer : state_.layers) bytes += whole_bytes(layer.tensors);
  for (const Snapshot& snapshot : history_.snapshots) bytes += whole_bytes(snapshot.tensors);
  return bytes;
}

Index Session::most_bytes(Index capacity) const {
  const auto [caches, recurrent] = tensors(0);
  return capacity * (row_bytes(caches) + static_cast<Index>(sizeof(Index))) +
         whole_bytes(recurrent) * (takes_snapshots() ? 1 + kMostSnapshots : 1);
}

StateTensors Session::tensors(Index rows) const {
  StateTensors all;
  for (std::size_t layer = 0; layer < state_.layers.size(); ++layer) {
    for (const Tensor& tensor : state_.layers[layer].tensors) {
      if (is_recurrent(*model_, layer)) {
        all.recurrent.push_back(tensor);
      } else {
        all.caches.push_back(tensor.slice_rows({0, rows}));
      }
    }
  }
  return all;
}

void Session::restore(SessionHistory history) {
  history_ = std::move(history);
  state_.length = std::ssize(history_.tokens);
}

}  // namespace spantrain::inline inference
