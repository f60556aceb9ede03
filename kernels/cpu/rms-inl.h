// The RMS norm of one row, shared by the plain and the gated norm. x, y and d_y are fp32 or bf16.
#if defined(SPANTRAIN_RMS_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_RMS_INL_H
#undef SPANTRAIN_RMS_INL_H
#else
#define SPANTRAIN_RMS_INL_H
#endif

#include "kernels/cpu/bf16-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

template <class X>
HWY_INLINE float inverse_rms(const X* x, Index width, float epsilon) {
  const hn::CappedTag<float, 1> one;
  return 1 / hn::GetLane(hn::Sqrt(hn::Set(one, dot(x, x, width) / static_cast<float>(width) + epsilon)));
}

// y may be x.
template <class X, class Y>
HWY_INLINE void normalise_row(const X* x, const float* weight, Index width, float epsilon, Y* y) {
  const Floats scale = splat(inverse_rms(x, width, epsilon));
  for_each_vector(width, [&](Index i, auto lanes) HWY_ATTR {
    store_floats(lanes, load_floats(lanes, x + i) * scale * lanes.load(weight + i), y + i);
  });
}

// Adds to d_weight, and hands each vector of x's gradient to take(i, lanes, d_x).
template <class X, class Y, class Take>
HWY_INLINE void normalise_row_backward(const X* x, const float* weight, Index width, float epsilon, const Y* d_y,
                                       float* d_weight, const Take& take) {
  const float scale = inverse_rms(x, width, epsilon);
  Floats along_x = zeros();
  for_each_vector(width, [&](Index i, auto lanes) HWY_ATTR {
    along_x = hn::MulAdd(load_floats(lanes, d_y + i) * lanes.load(weight + i), load_floats(lanes, x + i), along_x);
  });
  const Floats shrink = splat(sum_of(along_x) * scale * scale / static_cast<float>(width));
  for_each_vector(width, [&](Index i, auto lanes) HWY_ATTR {
    const Floats value = load_floats(lanes, x + i);
    const Floats scaled = load_floats(lanes, d_y + i) * splat(scale);
    lanes.store(hn::MulAdd(scaled, value, lanes.load(d_weight + i)), d_weight + i);
    take(i, lanes, hn::NegMulAdd(value * splat(scale), shrink, scaled * lanes.load(weight + i)));
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
