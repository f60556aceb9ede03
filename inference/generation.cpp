#include "inference/generation.h"

#include <algorithm>
#include <cmath>

namespace spantrain::inline inference {
namespace {

// The cache starts with room for no more new tokens than this, since most continuations end long before their limit.
constexpr Index kReservedNewTokens = 4096;

}  // namespace

Index choose_token(std::span<const float> logits, double temperature, Random random) {
  ensure(std::ranges::all_of(logits, [](float logit) { return std::isfinite(logit); }),
         "the model's logits are not finite; its weights have diverged or are damaged");
  const auto best = std::ranges::max_element(logits);
  if (temperature == 0) return best - logits.begin();

  std::vector<double> cumulative;
  cumulative.reserve(logits.size());
  double sum = 0;
  for (const float logit : logits) cumulative.push_back(sum += std::exp((logit - *best) / temperature));
  return std::ranges::lower_bound(cumulative, (1 - random.uniform()) * sum) - cumulative.begin();
}

std::optional<std::vector<Index>> generate(const Model& model, std::span<const Index> prompt,
                                           const GenerationOptions& options) {
  require(!prompt.empty(), "the prompt is empty; there must be a token to continue from");
  InferenceState state =
      model.start_sequence(std::ssize(prompt) + std::min(options.max_new_tokens, kReservedNewTokens));
  std::vector<Index> continuation;
  std::span<const Index> unread = prompt;
  while (std::ssize(continuation) < options.max_new_tokens) {
    if (options.should_stop && options.should_stop()) return std::nullopt;
    const std::span<const Index> chunk = unread.first(std::min(std::ssize(unread), options.prefill_chunk));
    unread = unread.subspan(chunk.size());
    AttentionTrace trace;
    const std::vector<float> logits = model.extend(state, chunk, unread.empty() ? 1 : 0, options.skip_unread_rows,
                                                   unread.empty() && options.choices != nullptr ? &trace : nullptr);
    if (!unread.empty()) continue;

    const Index token =
        choose_token(logits, options.temperature, Random(options.seed, "generate", continuation.size()));
    if (options.choices != nullptr) options.choices->push_back({token, std::move(trace)});
    if (token == options.end_of_turn || std::ranges::count(model.config().end_tokens, token) > 0) break;
    if (options.on_token) options.on_token(token);
    unread = {&continuation.emplace_back(token), 1};
  }
  return continuation;
}

}  // namespace spantrain::inline inference
