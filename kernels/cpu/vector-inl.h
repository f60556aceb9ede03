// Vector helpers of the CPU kernels. Highway includes a kernel's file once for each target; the guard below includes
// this header once for each.
#if defined(SPANTRAIN_VECTOR_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_VECTOR_INL_H
#undef SPANTRAIN_VECTOR_INL_H
#else
#define SPANTRAIN_VECTOR_INL_H
#endif

#include <hwy/cache_control.h>
#include <hwy/highway.h>

#include <algorithm>
#include <limits>

#include "kernels/cpu/scratch.h"
#include "kernels/cpu/vectorised.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;

using FloatTag = hn::ScalableTag<float>;
using IntTag = hn::RebindToSigned<FloatTag>;
using Floats = hn::Vec<FloatTag>;
constexpr FloatTag kFloats;
constexpr IntTag kInts;
constexpr Index kLanes = hn::MaxLanes(kFloats);

constexpr float kInfinity = std::numeric_limits<float>::infinity();
constexpr float kLog2E = 1.44269504089F;
constexpr float kLn2 = 0.69314718056F;

HWY_INLINE Floats splat(float value) { return hn::Set(kFloats, value); }
HWY_INLINE Floats zeros() { return hn::Zero(kFloats); }
HWY_INLINE Floats load(const float* from) { return hn::LoadU(kFloats, from); }
HWY_INLINE void store(Floats value, float* to) { hn::StoreU(value, kFloats, to); }
HWY_INLINE float sum_of(Floats value) { return hn::GetLane(hn::SumOfLanes(kFloats, value)); }
HWY_INLINE float max_of(Floats value) { return hn::GetLane(hn::MaxOfLanes(kFloats, value)); }

// Activations rarely fit a core's cache, and the processor's own prefetcher loses strided rows at every page.
constexpr Index kRowsAhead = 4;
template <class T>
HWY_INLINE void prefetch(const T* first, Index count) {
  for (Index i = 0; i < count; i += 64 / Index{sizeof(T)}) hwy::Prefetch(first + i);
}

// Prefetches ahead of a loop that is at `row` of these matrices. Only the start of a long row needs prefetching.
template <class... Matrices>
HWY_INLINE void prefetch_rows(Index row, Index width, const Matrices&... matrices) {
  (prefetch(matrices[row + kRowsAhead], std::min<Index>(width, 256)), ...);
}

// The lanes of a whole vector.
struct AllLanes {
  HWY_INLINE Floats load(const float* from) const { return hn::LoadU(kFloats, from); }
  HWY_INLINE void store(Floats value, float* to) const { hn::StoreU(value, kFloats, to); }
  HWY_INLINE Floats or_else(Floats value, Floats) const { return value; }
};

// The first `count` lanes, at the end of a row. The others read as zero, and their memory is not touched.
struct FirstLanes {
  Index count;

#if HWY_MEM_OPS_MIGHT_FAULT
  HWY_INLINE Floats load(const float* from) const {
    float padded[kLanes] = {};
    std::copy_n(from, count, padded);
    return hn::LoadU(kFloats, padded);
  }
  HWY_INLINE void store(Floats value, float* to) const {
    float padded[kLanes];
    hn::StoreU(value, kFloats, padded);
    std::copy_n(padded, count, to);
  }
#else
  HWY_INLINE Floats load(const float* from) const { return hn::MaskedLoad(hn::FirstN(kFloats, count), kFloats, from); }
  HWY_INLINE void store(Floats value, float* to) const {
    hn::BlendedStore(value, hn::FirstN(kFloats, count), kFloats, to);
  }
#endif
  HWY_INLINE Floats or_else(Floats value, Floats rest) const {
    return hn::IfThenElse(hn::FirstN(kFloats, count), value, rest);
  }
};

// Calls body(i, lanes) for the vectors of a row of `count` elements, so that one body serves the ragged end too.
template <class Body>
HWY_INLINE HWY_FLATTEN void for_each_vector(Index count, const Body& body) {
  Index i = 0;
  for (; i + kLanes <= count; i += kLanes) body(i, AllLanes{});
  if (i < count) body(i, FirstLanes{count - i});
}

HWY_INLINE float dot(const float* a, const float* b, Index count) {
  Floats total = zeros();
  for_each_vector(
      count, [&](Index i, auto lanes) HWY_ATTR { total = hn::MulAdd(lanes.load(a + i), lanes.load(b + i), total); });
  return sum_of(total);
}

// to = factor * from
HWY_INLINE void set_scaled(float factor, const float* from, float* to, Index count) {
  for_each_vector(count,
                  [&](Index i, auto lanes) HWY_ATTR { lanes.store(splat(factor) * lanes.load(from + i), to + i); });
}

// to += factor * from
HWY_INLINE void add_scaled(float factor, const float* from, float* to, Index count) {
  for_each_vector(count, [&](Index i, auto lanes) HWY_ATTR {
    lanes.store(hn::MulAdd(splat(factor), lanes.load(from + i), lanes.load(to + i)), to + i);
  });
}

// 2^x for x <= 127, to 2e-7; exactly 1 at 0, and exactly 0 from -127 down to -infinity.
HWY_INLINE Floats exp2(Floats x) {
  x = hn::Max(splat(-127), x);
  // Adding 1.5 * 2^23 rounds to a whole number and leaves it, with the exponent's bias, in the low bits.
  const Floats magic = splat(0x1.8p23F + 127);
  const Floats shifted = x + magic;
  const Floats fraction = x - (shifted - magic);
  Floats series = hn::MulAdd(splat(0.00132647239F), fraction, splat(0.00967151287F));  // a minimax fit
  series = hn::MulAdd(series, fraction, splat(0.0555073375F));
  series = hn::MulAdd(series, fraction, splat(0.240222421F));
  series = hn::MulAdd(series, fraction, splat(0.693146978F));
  series = hn::MulAdd(series, fraction, splat(1));
  return series * hn::BitCast(kFloats, hn::ShiftLeft<23>(hn::BitCast(kInts, shifted)));
}

HWY_INLINE Floats exp(Floats x) { return exp2(x * splat(kLog2E)); }

HWY_INLINE Floats sigmoid(Floats x) { return splat(1) / (splat(1) + exp2(hn::Min(splat(126), x * splat(-kLog2E)))); }

// The derivative of SiLU at x, given s = sigmoid(x).
HWY_INLINE Floats silu_slope(Floats x, Floats s) { return s * hn::MulAdd(x, splat(1) - s, splat(1)); }

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
