// Training samples from a file of rows in RULER's format.
#pragma once

#include <cstdint>
#include <filesystem>
#include <vector>

#include "data/settings.h"
#include "data/tokenizer.h"
#include "data/training_sample.h"

namespace spantrain {

// Every pass over the file gives each row once, in an order of its own.
class FileSamples : public SampleSource {
 public:
  FileSamples(const DataSettings& settings, const Tokenizer& tokenizer, Index end_token, std::uint64_t seed);

  TrainingSample sample(Index number, Index length) const override;
  void check_length(Index length) const override;

 private:
  std::filesystem::path path_;
  std::uint64_t seed_;
  std::vector<TrainingSample> rows_;  // shuffled
  Index longest_tokens_ = 0;
  Index longest_line_ = 0;
};

}  // namespace spantrain
