// One case of the kernel table: seeded inputs, the reference's gradients, and the runs that are compared with the
// reference.
#pragma once

#include <functional>

#include "core/random.h"
#include "tests/kernels/machines.h"
#include "tests/kernels/operands.h"
#include "tests/reference/bf16.h"

namespace spantrain::testing {

class Trial {
 public:
  explicit Trial(std::uint64_t seed, DType precision = DType::fp32)
      : random_(seed, "kernel trial"), precision_(precision) {}

  // For the operands that may be bf16.
  DType precision() const { return precision_; }

  // These give variables whose values that type holds exactly.
  Matrix draw(Index rows, Index columns, const std::function<double(Random&)>& value);
  Matrix normal(Index rows, Index columns, double deviation = 1, double mean = 0);
  Index below(Index bound) { return random_.below(bound); }

  void backpropagate(const Matrix& y, const Matrix& d_y) { derivatives_.backpropagate(y, d_y); }
  Matrix gradient(const Matrix& x) const { return derivatives_.of(x); }

  // Runs the kernels on every machine and in each layout. Fails the test unless all operands end as expected and a
  // second run, which the emulator makes in another order of threads, repeats the first bit for bit.
  static void run(const std::function<void(Operands&)>& kernels, Tolerance tolerance = {});

 private:
  Random random_;
  DType precision_;
  reference::Derivatives derivatives_;
};

}  // namespace spantrain::testing
