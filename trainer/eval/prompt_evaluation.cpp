#include "trainer/eval/prompt_evaluation.h"

#include "data/prompt_template.h"
#include "data/training_data.h"
#include "distributed/ranks.h"
#include "inference/generation.h"

namespace spantrain::inline eval {

PromptEvaluation::PromptEvaluation(std::string prompt, const DataSettings& data, const Tokenizer& tokenizer,
                                   Index max_new_tokens)
    : prompt_(std::move(prompt)),
      tokenizer_(tokenizer),
      tokens_(tokenizer.encode(PromptTemplate(data.prompt_template, tokenizer).apply(prompt_))),
      end_of_turn_(answer_end_token(data, tokenizer, -1)),
      max_new_tokens_(max_new_tokens) {
  require(!tokens_.empty(), "the prompt '{}' has no tokens", prompt_);
}

std::uint64_t PromptEvaluation::digest() const {
  std::uint64_t sum = Random(max_new_tokens_, prompt_, end_of_turn_).bits();
  for (const Index token : tokens_) sum = Random(sum, "", token).bits();
  return sum;
}

std::optional<Continuation> PromptEvaluation::answer(const Model& model,
                                                     const std::function<bool()>& should_stop) const {
  GenerationOptions options;
  options.max_new_tokens = max_new_tokens_;
  options.end_of_turn = end_of_turn_;
  options.should_stop = should_stop;
  const auto tokens = is_first_rank() ? generate(model, tokens_, options) : std::vector<Index>();
  model.join();
  if (on_any_rank(!tokens)) return std::nullopt;
  return Continuation{prompt_, broadcast(tokenizer_.decode(*tokens))};
}

}  // namespace spantrain::inline eval
