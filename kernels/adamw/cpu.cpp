#include "kernels/adamw/adamw.h"

#include <cmath>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/adamw/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

void sum_of_squares(View x, View total) {
  constexpr Index kRun = 1024;  // summed in fp32; the runs' sums are added in fp64
  const float* values = x.as<float>().data;
  const Partition parts = partition_rows(ceil_div(x.columns, kRun), kRun);
  const Scratch<double> partial(parts.size(), 1);
  parallel_for(parts.size(), [&](Index part, int) HWY_ATTR {
    double* sum = partial.cleared(part);
    for (Index at = parts[part].begin * kRun; at < parts[part].end * kRun; at += kRun) {
      *sum += dot(values + at, values + at, std::min(kRun, x.columns - at));
    }
  });
  float& out = *total.as<float>().data;
  double sum = out;
  partial.add_rows_to(&sum);
  out = static_cast<float>(sum);
}

void adamw(const AdamWStep& step, View weights, View gradients, View first_moment, View second_moment) {
  float* w = weights.as<float>().data;
  float* g = gradients.as<float>().data;
  float* m = first_moment.as<float>().data;
  float* v = second_moment.as<float>().data;
  const double step_size = step.lr / (1 - std::pow(step.beta1, step.step));
  const double unbias = 1 / std::sqrt(1 - std::pow(step.beta2, step.step));
  const Partition parts = partition_rows(weights.columns, 1);
  parallel_for(parts.size(), [&](Index part, int) HWY_ATTR {
    const auto constant = [](double value) HWY_ATTR { return splat(static_cast<float>(value)); };
    const Floats clip = constant(step.gradient_scale);
    const Floats beta1 = constant(step.beta1);
    const Floats beta2 = constant(step.beta2);
    const Floats rest1 = constant(1 - step.beta1);
    const Floats rest2 = constant(1 - step.beta2);
    const Floats keep = constant(1 - step.lr * step.weight_decay);
    const Floats rate = constant(step_size);
    const Floats correction = constant(unbias);
    const Floats eps = constant(step.eps);
    const Index first = parts[part].begin;
    for_each_vector(parts[part].size(), [&](Index i, auto lanes) HWY_ATTR {
      i += first;
      const Floats gradient = lanes.load(g + i) * clip;
      const Floats mean = hn::MulAdd(beta1, lanes.load(m + i), rest1 * gradient);
      const Floats square = hn::MulAdd(beta2, lanes.load(v + i), rest2 * gradient * gradient);
      const Floats direction = mean / hn::MulAdd(hn::Sqrt(square), correction, eps);
      lanes.store(hn::NegMulAdd(rate, direction, lanes.load(w + i) * keep), w + i);
      lanes.store(mean, m + i);
      lanes.store(square, v + i);
      lanes.store(zeros(), g + i);
    });
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(sum_of_squares);
HWY_EXPORT(adamw);

void add_sum_of_squares(View x, View total) {
  SPANTRAIN_VECTORISED(x.device, sum_of_squares, x.reshaped(1, x.size()), total);
}

void adamw_update(const AdamWStep& step, View weights, View gradients, View first_moment, View second_moment,
                  View rounded) {
  SPANTRAIN_VECTORISED(weights.device, adamw, step, weights, gradients, first_moment, second_moment);
  if (!rounded.empty()) copy(weights, rounded.reshaped(1, rounded.size()));
}

}  // namespace spantrain::kernels::cpu
#endif
