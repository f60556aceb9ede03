#include "tests/kernels/trial.h"

#include <doctest/doctest.h>
#include <hwy/targets.h>

#include "kernels/threads.h"

namespace spantrain::testing {
namespace {

// Holds the kernels to one SIMD target and thread count while it lives.
class Machine {
 public:
  Machine(std::int64_t target, int threads) {
    hwy::SetSupportedTargetsForTest(target);
    set_thread_count(threads);
  }
  ~Machine() {
    hwy::SetSupportedTargetsForTest(0);
    set_thread_count(threads_before_);
  }
  Machine(const Machine&) = delete;
  Machine& operator=(const Machine&) = delete;

 private:
  int threads_before_ = thread_count();
};

}  // namespace

void on_every_machine(const std::function<void()>& body) {
  for (const std::int64_t target : hwy::SupportedAndGeneratedTargets()) {
    for (const int threads : {1, 3}) {
      const Machine machine(target, threads);
      INFO(std::string(hwy::TargetName(target)), ", threads: ", threads);
      body();
    }
  }
}

Matrix Trial::draw(Index rows, Index columns, const std::function<double(Random&)>& value) {
  return derivatives_.variables(reference::tabulate(
      rows, columns, [&](Index, Index) { return reference::rounded_to(precision_, value(random_)); }));
}

Matrix Trial::normal(Index rows, Index columns, double deviation, double mean) {
  return draw(rows, columns, [&](Random& random) { return mean + deviation * random.normal(); });
}

void Trial::run(const std::function<void(Operands&)>& kernels, Tolerance tolerance) {
  bool failed = false;  // one report a case is enough
  on_every_machine([&] {
    for (const Layout layout : {Layout::packed, Layout::strided}) {
      if (failed) return;
      INFO(std::string(layout == Layout::packed ? "packed" : "strided"));
      Operands first(layout);
      Operands second(layout);
      kernels(first);
      kernels(second);
      std::string faults = first.faults(tolerance);
      if (first.results() != second.results()) faults += "a second run gave other bits\n";
      failed = !faults.empty();
      CHECK_MESSAGE(!failed, faults);
    }
  });
}

}  // namespace spantrain::testing
