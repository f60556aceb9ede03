#include "tests/kernels/trial.h"

#include <doctest/doctest.h>

namespace spantrain::testing {
namespace {

using Kernels = std::function<void(Operands&)>;

Operands after_running(const Kernels& kernels, Layout layout, Device device) {
  if (on_emulator()) change_thread_order();
  Operands operands(layout, device);
  kernels(operands);
  wait_for(device);
  return operands;
}

std::string faults_on(Device device, const Kernels& kernels, Tolerance tolerance) {
  for (const Layout layout : {Layout::packed, Layout::strided}) {
    const Operands first = after_running(kernels, layout, device);
    std::string faults = first.faults(tolerance);
    if (first.results() != after_running(kernels, layout, device).results()) faults += "a second run gave other bits\n";
    if (!faults.empty()) return (layout == Layout::packed ? "packed:\n" : "strided:\n") + faults;
  }
  if (device == Device::cpu) return "";
  // A GPU's vector paths need alignment, so only here do they meet a stride.
  const std::string faults = after_running(kernels, Layout::padded, device).faults(tolerance);
  return faults.empty() ? "" : "padded:\n" + faults;
}

}  // namespace

Matrix Trial::draw(Index rows, Index columns, const std::function<double(Random&)>& value) {
  return derivatives_.variables(reference::tabulate(
      rows, columns, [&](Index, Index) { return reference::rounded_to(precision_, value(random_)); }));
}

Matrix Trial::normal(Index rows, Index columns, double deviation, double mean) {
  return draw(rows, columns, [&](Random& random) { return mean + deviation * random.normal(); });
}

void Trial::run(const Kernels& kernels, Tolerance tolerance) {
  std::string faults;
  on_every_machine([&](Device device) {
    if (!faults.empty()) return;  // one report a case is enough
    faults = faults_on(device, kernels, tolerance);
    CHECK_MESSAGE(faults.empty(), faults);
  });
}

}  // namespace spantrain::testing
