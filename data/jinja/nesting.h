// Keeps a template from exhausting the stack.
#pragma once

#include "core/error.h"

namespace spantrain::jinja {

// Counts one level of recursion for as long as it lives.
class Nesting {
 public:
  Nesting(int& levels, int most) : levels_(levels) {
    require(levels < most, "the template is nested too deeply");
    ++levels_;
  }
  ~Nesting() { --levels_; }
  Nesting(const Nesting&) = delete;
  Nesting& operator=(const Nesting&) = delete;

 private:
  int& levels_;
};

}  // namespace spantrain::jinja
