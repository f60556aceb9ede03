// A batch that takes several passes, because of its chunk size or because ranks share it.
#include <algorithm>

#include "layers/chunked_sequence.h"
#include "layers/model.h"
#include "layers/sequence_cuts.h"
#include "layers/shard_scheduler.h"

namespace spantrain::inline layers {
namespace {

kernels::ProcessGroup context_group(const SequenceSplit& split, const ParallelConfig& parallel) {
  ensure(split.context_parallel > 0 && parallel.ranks % split.context_parallel == 0,
         "{} ranks cannot form groups of {}", parallel.ranks, split.context_parallel);
  return {split.context_parallel, parallel.rank % split.context_parallel};
}

}  // namespace

StepResult Model::result_with_room(const Batch& batch, const StepOptions& options) const {
  StepResult result = empty_result();
  if (options.keep_logits && !options.router_only) result.logits.resize(batch.loss_rows.size() * config_.vocab_size);
  return result;
}

StepResult Model::run_in_turn(const Batch& batch, const StepOptions& options, bool training,
                              ChunkedSequence* sequence) const {
  wait_for_turn(training ? Turn::forward_backward : Turn::forward);
  Tape tape(training);
  if (!batch.tokens.empty()) return run(tape, batch, options, sequence);
  ShardScheduler(groups_, tape, options.accumulating).run_idle();
  return empty_result();
}

StepResult Model::run_split(const Batch& batch, StepOptions options, bool training) const {
  options.accumulating = true;
  if (!training) options.split.context_parallel = 1;
  const DealtSequences dealt =
      deal_sequences(batch.starts, options.split.chunk, context_group(options.split, parallel_));
  StepResult sum = result_with_room(batch, options);
  for (const std::vector<Range>& sequences : dealt.passes) {
    const BatchPart part = BatchPart::of_sequences(batch, sequences);
    part.add_result(run_in_turn(part.batch, options, training, nullptr), sum);
  }
  for (const Range& rows : dealt.long_ones) {
    const BatchPart part = BatchPart::of_sequences(batch, {&rows, 1});
    part.add_result(run_chunks(part.batch, options, training), sum);
  }
  return sum;
}

// `batch` is one sequence. In training, a first sweep over all chunks but the last leaves only the mixers' states. Then
// each chunk is computed with its backward pass, from the last to the first.
StepResult Model::run_chunks(const Batch& batch, const StepOptions& options, bool training) const {
  ChunkedSequence sequence(
      cut_sequence(std::ssize(batch.tokens), options.split.chunk, context_group(options.split, parallel_)), config_,
      device_, options, training);
  const SequenceChunk& chunk = sequence.chunk();
  const auto go_to = [&](Index number) {
    sequence.go_to(number);
    return BatchPart::of_segments(batch, chunk.segments().own());
  };
  const bool balances = sequence.balance_counts() != nullptr;
  const auto has_own_loss = [&] { return balances || !losses_among(batch, chunk.segments().all()).empty(); };
  const Index last = std::ssize(chunk.chunks) - 1;
  // The last chunk needs the most memory, so a dry run can leave out the others. Offloading fetches ahead only the
  // states that an earlier chunk has made.
  const Index first = device_ == Device::meta ? std::max<Index>(last - (sequence.offload() != nullptr ? 1 : 0), 0) : 0;

  StepResult sum = result_with_room(batch, options);
  if (!training) {
    for (Index number = first; number <= last; ++number) {
      const BatchPart part = go_to(number);
      part.add_result(run_in_turn(part.batch, options, false, &sequence), sum);
    }
    return sum;
  }

  std::vector<StepResult> of_first_sweep(last);  // the experts' loads, for a chunk that is not computed again
  for (Index number = first; number < last; ++number) {
    BatchPart part = go_to(number);
    // The states need nothing past the last layer that mixes tokens. The experts there are counted only if they must.
    const bool counts_experts = balances || (!has_own_loss() && config_.count(MixerKind::experts) > 0);
    StepOptions sweep = options;
    if (!counts_experts) {
      part.batch = {part.batch.tokens, part.batch.starts, {}, {}, {}};
      sweep.skip_unread_rows = true;
    }
    of_first_sweep[number] = run_in_turn(part.batch, sweep, false, &sequence);
  }
  for (Index number = last; number >= first; --number) {
    const BatchPart part = go_to(number);
    if (number == last || has_own_loss() || sequence.has_gradient()) {
      part.add_result(run_in_turn(part.batch, options, true, &sequence), sum);
    } else {
      sum += of_first_sweep[number];
    }
  }
  return sum;
}

}  // namespace spantrain::inline layers
