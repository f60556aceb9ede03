// What the trainer gets from any source of data.
#pragma once

#include <vector>

#include "core/index.h"

namespace spantrain {

// A token that carries loss: the position before it should predict it.
struct SupervisedToken {
  Index position = 0;
  // The tokens of the whole needle value that it is copied from. What leads into a value belongs to it. Empty for the
  // end token, and for a value that the prompt does not hold.
  Range needle;
};

struct TrainingSample {
  std::vector<Index> tokens;  // templated prompt, answer prefix, answer, end token; then any further questions
  std::vector<SupervisedToken> supervised;  // by rising position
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
