// From a recipe's `data` sections to a tokenizer and to samples.
#pragma once

#include <cstdint>
#include <memory>

#include "data/settings.h"
#include "data/tokenizer.h"
#include "data/training_sample.h"

namespace spantrain {

class Ingredients;

// The ids of a tokenizer that we train.
constexpr Index kUnknownToken = 0;
constexpr Index kBeginToken = 1;
constexpr Index kEndToken = 2;

// A byte-level BPE of at most `vocab_size` entries, learnt from the training prose, the key words and the prompts'
// wording, or from `settings.file`. Deterministic.
Tokenizer train_tokenizer(const DataSettings& settings, Index vocab_size);

// Opens the sources of a run's stages, reading and tokenizing what they share only once.
class TrainingData {
 public:
  TrainingData(Tokenizer tokenizer, Index end_token, std::uint64_t seed);

  // Whatever is wrong with the settings or their files is an InputError here. A source may outlive this object.
  std::shared_ptr<const SampleSource> open(const DataSettings& settings);

 private:
  std::shared_ptr<Ingredients> ingredients_;
  Index end_token_;
  std::uint64_t seed_;
};

}  // namespace spantrain
