// One case of the kernel table: seeded inputs, the twin's gradients, and the runs that are compared with the twin.
#pragma once

#include <functional>

#include "core/random.h"
#include "tests/kernels/operands.h"

namespace spantrain::testing {

// Calls `body` for every SIMD target that this machine can run, with one thread and with three.
void on_every_machine(const std::function<void()>& body);

class Trial {
 public:
  explicit Trial(std::uint64_t seed) : random_(seed, "kernel trial") {}

  // These give variables whose values fp32 holds exactly.
  Matrix draw(Index rows, Index columns, const std::function<double(Random&)>& value);
  Matrix normal(Index rows, Index columns, double deviation = 1, double mean = 0);
  Index below(Index bound) { return random_.below(bound); }

  void backpropagate(const Matrix& y, const Matrix& d_y) { derivatives_.backpropagate(y, d_y); }
  Matrix gradient(const Matrix& x) const { return derivatives_.of(x); }

  // Runs the kernels on every machine and in both layouts, twice each. Fails the test unless all operands end as
  // expected and the second run repeats the first bit for bit.
  static void run(const std::function<void(Operands&)>& kernels, Tolerance tolerance = {});

 private:
  Random random_;
  reference::Derivatives derivatives_;
};

}  // namespace spantrain::testing
