// `bench inference`: one prompt of random tokens is prefilled, and at each doubling of its length some tokens are
// decoded. Prefill computes every row in every layer unless --set skip_unread_rows=true is given: that skips nearly
// all queries of the last attention layer, and so hides most of what dense attention costs.
#include <algorithm>
#include <cmath>

#include "cli/bench.h"
#include "core/stopwatch.h"
#include "core/text.h"
#include "inference/open_model.h"

namespace spantrain::inline cli {
namespace {

constexpr Index kPrefillChunk = 32768;
constexpr Index kFirstTimedLength = 4096;
constexpr Index kDecodedTokens = 8;  // per repeat

class TimedSequence {
 public:
  TimedSequence(const OpenedModel& opened, Index capacity)
      : model_(*opened.model),
        skip_unread_rows_(opened.settings.skip_unread_rows),
        state_(model_.start_sequence(capacity)) {}

  // Tokens a second, over the whole prompt so far.
  double prefill_to(Index length) {
    while (state_.length < length) {
      const Index count = std::min(kPrefillChunk, length - state_.length);
      prefill_seconds_ += feed(count);
      prefilled_ += count;
    }
    return static_cast<double>(prefilled_) / prefill_seconds_;
  }

  // Tokens a second, in the best of the repeats.
  double decode(Index repeats) {
    double best = INFINITY;
    for (Index repeat = 0; repeat < repeats; ++repeat) {
      double seconds = 0;
      for (Index token = 0; token < kDecodedTokens; ++token) seconds += feed(1);
      best = std::min(best, seconds);
    }
    return kDecodedTokens / best;
  }

 private:
  double feed(Index count) {
    std::vector<Index> tokens(count);
    for (Index& token : tokens) token = random_.below(model_.config().vocab_size);
    const Stopwatch clock;
    model_.extend(state_, tokens, 1, skip_unread_rows_);
    return clock.seconds();
  }

  const Model& model_;
  bool skip_unread_rows_;
  InferenceState state_;
  Random random_{1, "bench inference"};
  Index prefilled_ = 0;
  double prefill_seconds_ = 0;
};

}  // namespace

void bench_inference(const BenchOptions& options, Device device) {
  require(!options.model.empty(),
          "`bench inference` needs --model: a run folder, a checkpoint or a Hugging Face folder");
  OpenedModel opened = open_model(options.model, device, options.engine.sets);
  bool& skips_rows = opened.settings.skip_unread_rows;
  skips_rows = skips_rows && sets_key(options.engine.sets, "skip_unread_rows");
  const char* attention = opened.settings.attention.settings.kind == AttentionKind::dense ? "dense" : "superlinear";
  const std::string precision(name_of(opened.settings.tuning.precision));
  const Index warm_up = std::min(options.length, kFirstTimedLength);  // or the first point would pay for page faults
  TimedSequence(opened, warm_up).prefill_to(warm_up);
  TimedSequence sequence(opened, options.length + checked_product(options.repeats, kDecodedTokens));
  if (!options.json) {
    fmt::print(
        "{}\n{} attention in {}; prefill in chunks of {}, {}\n", describe(device), attention, precision,
        format_length(kPrefillChunk),
        skips_rows ? "with only a chunk's last row from the last layer that mixes tokens" : "every row in every layer");
    fmt::print("{:>8}{:>18}{:>18}\n", "length", "prefill tokens/s", "decode tokens/s");
  }
  std::vector<std::string> points;
  for (Index length = 0; length < options.length;) {
    length = std::min(std::max(2 * length, kFirstTimedLength), options.length);
    const double prefill = sequence.prefill_to(length);
    const double decode = sequence.decode(options.repeats);
    points.push_back(fmt::format(R"({{"length": {}, "prefill_tokens_per_s": {:.6g}, "decode_tokens_per_s": {:.6g}}})",
                                 length, prefill, decode));
    if (!options.json) fmt::print("{:>8}{:>18.0f}{:>18.1f}\n", format_length(length), prefill, decode);
  }
  if (!options.json) return;
  fmt::print(R"({{"lengths": [{}], "peak_bytes": {}, "attention": "{}", "precision": "{}", "skip_unread_rows": {}}})"
             "\n",
             join(points, ", "), memory_use(device).peak, attention, precision, skips_rows);
}

}  // namespace spantrain::inline cli
