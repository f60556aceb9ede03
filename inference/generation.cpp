#include "inference/generation.h"

#include <algorithm>

namespace spantrain::inline inference {

Generation::Generation(Session& session, std::span<const Index> prompt, GenerationOptions options)
    : session_(session),
      prompt_(prompt),
      options_(std::move(options)),
      reused_tokens_(options_.scores_prompt ? 0 : session.reusable(prompt)) {
  require(!prompt.empty(), "the prompt is empty; there must be a token to continue from");
  session_.rewind(reused_tokens_);
}

bool Generation::finished() const {
  if (options_.scores_prompt && is_reading()) return false;
  return met_end_token_ || std::ssize(tokens_) >= options_.max_new_tokens;
}

Generation::Step Generation::step() {
  const ModelConfig& config = session_.model().config();
  AttentionTrace trace;
  AttentionTrace* const traced = options_.choices != nullptr ? &trace : nullptr;
  Step step;
  step.logits = is_reading()
                    ? session_.prefill_chunk(prompt_, options_.scores_prompt ? Logits::all : Logits::last, traced)
                    : session_.decode(tokens_.back(), traced);
  step.first_row = session_.length() - std::ssize(step.logits) / config.vocab_size;
  if (is_reading() || finished()) return step;

  step.token = choose(std::span(step.logits).last(config.vocab_size), std::move(trace));
  return step;
}

void Generation::step_together(std::span<Generation* const> generations) {
  std::vector<Session*> sessions;
  std::vector<Index> tokens;
  std::vector<AttentionTrace> traces(generations.size());
  std::vector<AttentionTrace*> traced;
  for (Generation* generation : generations) {
    sessions.push_back(&generation->session_);
    tokens.push_back(generation->tokens_.back());
    traced.push_back(generation->options_.choices != nullptr ? &traces[traced.size()] : nullptr);
  }
  const std::vector<float> logits = Session::decode_together(sessions, tokens, traced);
  const std::size_t vocabulary = logits.size() / generations.size();
  for (std::size_t i = 0; i < generations.size(); ++i)
    generations[i]->choose(std::span(logits).subspan(i * vocabulary, vocabulary), std::move(traces[i]));
}

Index Generation::choose(std::span<const float> logits, AttentionTrace trace) {
  const Index token = sample_token(logits, options_.sampling, tokens_);
  if (options_.choices != nullptr) options_.choices->push_back({token, std::move(trace)});
  met_end_token_ = token == options_.end_of_turn || std::ranges::count(session_.model().config().end_tokens, token) > 0;
  if (!met_end_token_) tokens_.push_back(token);
  return token;
}

Index starting_capacity(Index prompt_length, Index max_new_tokens) {
  constexpr Index kReservedNewTokens = 4096;
  return prompt_length + std::min(max_new_tokens, kReservedNewTokens);
}

std::optional<std::vector<Index>> generate(const Model& model, std::span<const Index> prompt,
                                           const GenerationOptions& options) {
  Session session(model, {options.prefill_chunk, options.skip_unread_rows},
                  starting_capacity(std::ssize(prompt), options.max_new_tokens));
  Generation generation(session, prompt, options);
  while (!generation.finished()) {
    if (options.should_stop && options.should_stop()) return std::nullopt;
    generation.step();
  }
  return generation.tokens();
}

}  // namespace spantrain::inline inference
