// Builds a tokenizer and the sources of training samples from a recipe's `data` sections.
#pragma once

#include <cstdint>
#include <memory>

#include "data/rows/file_samples.h"
#include "data/settings.h"
#include "data/tokenizer.h"
#include "data/training_sample.h"

namespace spantrain::inline data {

class Ingredients;
class RowCache;

// The ids of a tokenizer that we train.
constexpr Index kUnknownToken = 0;
constexpr Index kBeginToken = 1;
constexpr Index kEndToken = 2;

// A byte-level BPE of at most `vocab_size` entries, learnt from all of the mix: the files' rows, and for tasks the
// training prose, the key words and the prompts' wording. Deterministic.
Tokenizer train_tokenizer(const DataSettings& settings, Index vocab_size);

// The token that ends an answer: the one that ends the assistant's turn in a chat template, or else `end_token`.
// A model that is trained on these settings must have it among its end tokens.
Index answer_end_token(const DataSettings& settings, const Tokenizer& tokenizer, Index end_token);

// Opens the sources of a run's stages, reading and tokenizing what they share only once.
class TrainingData {
 public:
  TrainingData(Tokenizer tokenizer, Index end_token, std::uint64_t seed);

  // `length` is the stage's `length` (not its `min_length`): the most tokens in a row. Whatever is wrong with the
  // settings or their files, such as a file of which no row fits, is an InputError here. A source may outlive this
  // object. Report its row_counts().
  std::shared_ptr<const SampleSource> open(const DataSettings& settings, Index length);
  // The rows of `settings.validation`, which must be set, under the same rules: at least one, in the file's order.
  RowSelection validation(const DataSettings& settings, Index length);

 private:
  std::shared_ptr<Ingredients> ingredients_;
  std::shared_ptr<RowCache> rows_;
  Index end_token_;
  std::uint64_t seed_;
};

}  // namespace spantrain::inline data
