#include "kernels/adamw/adamw.h"

#include <cmath>
#include <vector>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/adamw/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"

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

void update_elements(const AdamWTensors& of, Range elements) {
  const auto first_of = [&](const View& view) { return reinterpret_cast<float*>(view.data) + elements.begin; };
  float* w = first_of(of.weights);
  float* g = first_of(of.gradients);
  float* m = first_of(of.first_moment);
  float* v = first_of(of.second_moment);
  Bf16* rounded = of.rounded.empty() ? nullptr : reinterpret_cast<Bf16*>(of.rounded.data) + elements.begin;
  const AdamWStep& step = of.step;
  const auto constant = [](double value) HWY_ATTR { return splat(static_cast<float>(value)); };
  const Floats clip = constant(step.gradient_scale);
  const Floats beta1 = constant(step.beta1);
  const Floats beta2 = constant(step.beta2);
  const Floats rest1 = constant(1 - step.beta1);
  const Floats rest2 = constant(1 - step.beta2);
  const Floats keep = constant(1 - step.lr * step.weight_decay);
  const Floats rate = constant(step.lr / (1 - std::pow(step.beta1, step.step)));
  const Floats unbias = constant(1 / std::sqrt(1 - std::pow(step.beta2, step.step)));
  const Floats eps = constant(step.eps);
  for_each_vector(elements.size(), [&](Index i, auto lanes) HWY_ATTR {
    const Floats gradient = lanes.load(g + i) * clip;
    const Floats mean = hn::MulAdd(beta1, lanes.load(m + i), rest1 * gradient);
    const Floats square = hn::MulAdd(beta2, lanes.load(v + i), rest2 * gradient * gradient);
    const Floats direction = mean / hn::MulAdd(hn::Sqrt(square), unbias, eps);
    const Floats weight = hn::NegMulAdd(rate, direction, lanes.load(w + i) * keep);
    lanes.store(weight, w + i);
    lanes.store(mean, m + i);
    lanes.store(square, v + i);
    lanes.store(zeros(), g + i);
    if (rounded != nullptr) store_floats(lanes, weight, rounded + i);
  });
}

// The parameters are laid end to end, and cut into equal tasks wherever the cuts fall.
void adamw(std::span<const AdamWTensors> parameters) {
  std::vector<Index> starts{0};
  for (const AdamWTensors& of : parameters) starts.push_back(starts.back() + of.weights.size());
  const Partition parts = partition_rows(starts.back(), 1);
  parallel_for(parts.size(), [&](Index part, int) {
    const Range owned = parts[part];
    for (Index i = std::ranges::upper_bound(starts, owned.begin) - starts.begin() - 1; starts[i] < owned.end; ++i) {
      update_elements(parameters[i],
                      {std::max(owned.begin, starts[i]) - starts[i], std::min(owned.end, starts[i + 1]) - starts[i]});
    }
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

void adamw_update(std::span<const AdamWTensors> parameters) {
  SPANTRAIN_VECTORISED(parameters.front().weights.device, adamw, parameters);
}

}  // namespace spantrain::kernels::cpu
#endif
