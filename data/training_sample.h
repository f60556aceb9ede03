// What the trainer gets from any source of data.
#pragma once

#include <vector>

#include "core/index.h"

namespace spantrain {

struct TrainingSample {
  std::vector<Index> tokens;  // templated prompt, answer prefix, answer, end token
  Index answer_start = 0;     // tokens from here on are supervised: position answer_start - 1 predicts the first
  // For each supervised token, the tokens of the whole needle value that it is copied from. What leads into a value
  // belongs to it. Empty for the end token, and for a value that the prompt does not hold.
  std::vector<Range> needles;
};

// Any number of threads may use one.
class SampleSource {
 public:
  virtual ~SampleSource() = default;

  // At most `length` tokens; a pure function of the arguments.
  virtual TrainingSample sample(Index number, Index length) const = 0;
  // An InputError that names the least length if `length` is too short. If it passes, sample() works for every
  // number, at this length and above.
  virtual void check_length(Index length) const = 0;
};

}  // namespace spantrain
