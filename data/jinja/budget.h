// A template comes with a downloaded model, so the work of rendering it is bounded.
#pragma once

#include "core/index.h"

namespace spantrain::jinja {

// While a Budget exists, this thread's work on template values counts against it. Exceeding it is an InputError.
class Budget {
 public:
  // The allowance grows with the number of values that the template is given, and with the bytes of their strings.
  Budget(Index input_values, Index input_bytes)
      : steps_(kSteps + kStepsPerValue * input_values),
        bytes_(kBytes + kBytesPerByte * input_bytes),
        longest_(kLongest + kLongestPerByte * input_bytes),
        outer_(active) {
    active = this;
  }
  ~Budget() { active = outer_; }
  Budget(const Budget&) = delete;
  Budget& operator=(const Budget&) = delete;

  static void spend_steps(Index steps = 1) {
    if (active != nullptr && (active->steps_ -= steps) < 0) throw InputError("the template takes too many steps");
  }
  // For text that is read or copied.
  static void spend_bytes(std::size_t bytes) {
    if (active != nullptr && (active->bytes_ -= static_cast<Index>(bytes)) < 0)
      throw InputError("the template handles too much text");
  }
  // Before a string grows to this size.
  static void check_size(std::size_t bytes) {
    if (active != nullptr && bytes > static_cast<std::size_t>(active->longest_))
      throw InputError("the template writes more than {} bytes", active->longest_);
  }

 private:
  static constexpr Index kSteps = 1 << 21;
  static constexpr Index kStepsPerValue = 1 << 13;
  static constexpr Index kBytes = 64 << 20;
  static constexpr Index kBytesPerByte = 512;
  static constexpr Index kLongest = 4 << 20;
  static constexpr Index kLongestPerByte = 8;
  static inline thread_local Budget* active = nullptr;

  Index steps_;
  Index bytes_;
  Index longest_;
  Budget* outer_;
};

}  // namespace spantrain::jinja
