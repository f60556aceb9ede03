// The greedy continuation of one prompt, for a person to judge.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "data/settings.h"
#include "data/tokenizer.h"
#include "layers/model.h"
#include "trainer/report/score_record.h"

namespace spantrain::inline eval {

class PromptEvaluation {
 public:
  // `data` gives the template that the prompt is put in.
  PromptEvaluation(std::string prompt, const DataSettings& data, const Tokenizer& tokenizer, Index max_new_tokens);

  std::uint64_t digest() const;
  // Returns nothing as soon as should_stop() says so. Collective: the first rank generates, and all get its text.
  std::optional<Continuation> answer(const Model& model, const std::function<bool()>& should_stop) const;

 private:
  std::string prompt_;
  Tokenizer tokenizer_;
  std::vector<Index> tokens_;
  Index end_of_turn_;  // negative if the template has none
  Index max_new_tokens_;
};

}  // namespace spantrain::inline eval
