#include "trainer/step/time_profile.h"

#include <algorithm>
#include <cmath>
#include <functional>
#include <vector>

#include "autograd/tensor.h"
#include "core/stopwatch.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/linear/linear.h"

namespace spantrain::inline step {
namespace {

constexpr double kLeastListedShare = 0.002;

double quickest_run(Device device, const std::function<void()>& work) {
  double best = INFINITY;
  for (int repeat = 0; repeat < 5; ++repeat) {
    wait_for(device);
    const Stopwatch clock;
    work();
    wait_for(device);
    best = std::min(best, clock.seconds());
  }
  return best;
}

// Not zeros, which a GPU multiplies faster.
Tensor busy_matrix(Index rows, Index columns, DType dtype, Device device) {
  Tensor matrix(rows, columns, dtype, device, Purpose::scratch);
  std::vector<float> values(matrix.size());
  for (Index i = 0; i < matrix.size(); ++i) values[i] = static_cast<float>(i * 7919 % 2003 - 1001) / 1000;
  matrix.upload(values);
  return matrix;
}

std::string profile_line(std::string_view name, double seconds, const TimeProfile& profile) {
  return fmt::format("{:<31}{:>10.2f}{:>6.1f}%", name, 1000 * seconds / static_cast<double>(profile.steps),
                     100 * seconds / profile.step_seconds);
}

std::string rate_columns(const KernelTotals& kernel, const Ceilings& ceilings) {
  const std::optional<KernelRate> rate = rate_of(kernel, ceilings);
  if (!rate) return std::string(27, ' ');
  return fmt::format("{:>10.1f} {:<7}{:>9}", rate->per_second / 1e9, rate->is_flops ? "GFLOP/s" : "GB/s",
                     std::isnan(rate->share_of_ceiling) ? "n/a" : fmt::format("{:.0f}%", 100 * rate->share_of_ceiling));
}

}  // namespace

std::optional<KernelRate> rate_of(const KernelTotals& kernel, const Ceilings& ceilings) {
  if (kernel.flops == 0 && kernel.bytes == 0) return {};
  const bool multiplies = kernel.flops > 0;
  const double rate = (multiplies ? kernel.flops : kernel.bytes) / kernel.seconds;
  const double ceiling = multiplies ? ceilings.flops_per_second : ceilings.bytes_per_second;
  return KernelRate{multiplies, rate, ceiling > 0 && std::isfinite(ceiling) ? rate / ceiling : NAN};
}

double product_flops_per_second(Device device, DType precision, Index side) {
  const Tensor x = busy_matrix(side, side, precision, device);
  const Tensor y = x.sibling(side, side);
  return 2 * std::pow(side, 3) / quickest_run(device, [&] { kernels::linear_forward(x, x, y); });
}

Ceilings measure_ceilings(Device device, DType precision) {
  const Index side = device == Device::cuda ? 8192 : 2048;
  Ceilings ceilings{product_flops_per_second(device, precision, side), 0};
  const Tensor a = Tensor::zeros(side * 16, 1024, DType::fp32, device, Purpose::scratch);
  const Tensor b = Tensor::zeros(side * 16, 1024, DType::fp32, device, Purpose::scratch);
  ceilings.bytes_per_second =
      3.0 * sizeof(float) * static_cast<double>(a.size()) / quickest_run(device, [&] { kernels::add(a, b, a); });
  return ceilings;
}

std::string profile_table(const TimeProfile& profile, const Ceilings& ceilings) {
  std::vector<std::pair<std::string_view, KernelTotals>> by_time(profile.kernels.begin(), profile.kernels.end());
  std::ranges::sort(by_time, std::greater(), [](const auto& entry) { return entry.second.seconds; });
  std::string table = fmt::format(
      "{} step{} of {:.4g} s; ceilings: a large product {:.0f} GFLOP/s, memory {:.1f} GB/s\n", profile.steps,
      profile.steps == 1 ? "" : "s", profile.step_seconds / static_cast<double>(profile.steps),
      ceilings.flops_per_second / 1e9, ceilings.bytes_per_second / 1e9);
  table += fmt::format("{:<31}{:>10}{:>7}{:>7}{:>18}{:>9}{:>13}\n", "kernel", "ms a step", "share", "calls", "rate",
                       "ceiling", "parallelism");
  double unlisted = 0;
  double between = profile.step_seconds;
  for (const auto& [name, kernel] : by_time) {
    between -= kernel.seconds;
    if (kernel.seconds < kLeastListedShare * profile.step_seconds) {
      unlisted += kernel.seconds;
      continue;
    }
    // A library's threads, and a GPU's, are not ours to see.
    const bool ours = kernel.loop_seconds > kernel.seconds / 2;
    table += fmt::format("{}{:>7}{}{:>13}\n", profile_line(name, kernel.seconds, profile),
                         ceil_div(kernel.calls, profile.steps), rate_columns(kernel, ceilings),
                         ours ? fmt::format("{:.0f}", kernel.parallelism()) : "-");
  }
  for (const auto& [name, seconds] : {std::pair{"other kernels", unlisted}, {"between kernels", between}}) {
    table += profile_line(name, seconds, profile) + "\n";
  }
  for (const auto& [name, seconds] : {std::pair{"beside: making data", profile.data_seconds},
                                      {"beside: logging", profile.logging_seconds},
                                      {"beside: checkpoints", profile.checkpoint_seconds}}) {
    if (seconds > 0) table += profile_line(name, seconds, profile) + "\n";
  }
  return table;
}

}  // namespace spantrain::inline step
