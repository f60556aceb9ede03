// Loads and stores that take rows of either fp32 or bf16, so that a kernel needs no widened copy:
//
//   with_rows(x, [&](auto rows) { ... load_floats(lanes, rows[row] + i) ... });
#if defined(SPANTRAIN_BF16_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_BF16_INL_H
#undef SPANTRAIN_BF16_INL_H
#else
#define SPANTRAIN_BF16_INL_H
#endif

#include "kernels/cpu/bf16_path.h"
#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

using WordTag = hn::RebindToUnsigned<FloatTag>;
using Words = hn::Vec<WordTag>;
constexpr WordTag kWords;
constexpr hn::Rebind<std::uint16_t, FloatTag> kHalves;

// The rows of a view that must have the same type as some other rows.
inline Rows<float> rows_like(Rows<float>, const View& view) { return view.as<float>(); }
inline Rows<Bf16> rows_like(Rows<Bf16>, const View& view) { return bf16_rows(view); }

// Calls body(the view's rows), which are Rows<float> or Rows<Bf16>.
template <class Body>
HWY_INLINE void with_rows(const View& view, const Body& body) {
  view.dtype == DType::bf16 ? body(bf16_rows(view)) : body(view.as<float>());
}

// The same for two views, and for three.
template <class Body>
HWY_INLINE void with_rows(const View& first, const View& second, const Body& body) {
  with_rows(first, [&](auto a) HWY_ATTR { with_rows(second, [&](auto b) HWY_ATTR { body(a, b); }); });
}

template <class Body>
HWY_INLINE void with_rows(const View& first, const View& second, const View& third, const Body& body) {
  with_rows(first, second, [&](auto a, auto b) HWY_ATTR { with_rows(third, [&](auto c) HWY_ATTR { body(a, b, c); }); });
}

// Each element in the lower half of a word.
HWY_INLINE Words load_halves(AllLanes, const Bf16* from) {
  return hn::PromoteTo(kWords, hn::LoadU(kHalves, reinterpret_cast<const std::uint16_t*>(from)));
}

HWY_INLINE void store_halves(AllLanes, Words halves, Bf16* to) {
  hn::StoreU(hn::TruncateTo(kHalves, halves), kHalves, reinterpret_cast<std::uint16_t*>(to));
}

#if HWY_TARGET == HWY_AVX3
HWY_INLINE Words load_halves(FirstLanes lanes, const Bf16* from) {
  const auto* halves = reinterpret_cast<const std::uint16_t*>(from);
  return hn::PromoteTo(kWords, hn::MaskedLoad(hn::FirstN(kHalves, lanes.count), kHalves, halves));
}

HWY_INLINE void store_halves(FirstLanes lanes, Words halves, Bf16* to) {
  hn::BlendedStore(hn::TruncateTo(kHalves, halves), hn::FirstN(kHalves, lanes.count), kHalves,
                   reinterpret_cast<std::uint16_t*>(to));
}
#else
// Only AVX-512 can mask elements of 16 bits.
HWY_INLINE Words load_halves(FirstLanes lanes, const Bf16* from) {
  Bf16 padded[kLanes];
  for (Index i = 0; i < kLanes; ++i) padded[i] = i < lanes.count ? from[i] : Bf16{};
  return load_halves(AllLanes{}, padded);
}

HWY_INLINE void store_halves(FirstLanes lanes, Words halves, Bf16* to) {
  Bf16 padded[kLanes];
  store_halves(AllLanes{}, halves, padded);
  for (Index i = 0; i < kLanes; ++i) {
    if (i < lanes.count) to[i] = padded[i];
  }
}
#endif

// The nearest bf16, or the even one at a tie, in the lower half of each word.
HWY_INLINE Words rounded_halves(Floats value) {
  const Words bits = hn::BitCast(kWords, value);
  const Words upper = hn::ShiftRight<16>(bits);
  const Words rounded = hn::ShiftRight<16>(bits + hn::Set(kWords, 0x7fff) + hn::And(upper, hn::Set(kWords, 1)));
  const auto is_number = value == value;  // NOLINT(misc-redundant-expression)
  if (HWY_LIKELY(hn::AllTrue(kFloats, is_number))) return rounded;
  // Rounding could carry a NaN over into a number.
  const Words nan = hn::IfThenElse(hn::And(upper, hn::Set(kWords, 0x7f)) == hn::Zero(kWords),
                                   hn::Or(upper, hn::Set(kWords, 0x40)), upper);
  return hn::IfThenElse(hn::RebindMask(kWords, is_number), rounded, nan);
}

template <class Lanes>
HWY_INLINE Floats load_floats(Lanes lanes, const float* from) {
  return lanes.load(from);
}

template <class Lanes>
HWY_INLINE Floats load_floats(Lanes lanes, const Bf16* from) {
  return hn::BitCast(kFloats, hn::ShiftLeft<16>(load_halves(lanes, from)));
}

template <class Lanes>
HWY_INLINE void store_floats(Lanes lanes, Floats value, float* to) {
  lanes.store(value, to);
}

template <class Lanes>
HWY_INLINE void store_floats(Lanes lanes, Floats value, Bf16* to) {
  store_halves(lanes, rounded_halves(value), to);
}

// to = from, between any two of the types.
template <class From, class To>
HWY_INLINE void convert_row(const From* from, To* to, Index count) {
  for_each_vector(count,
                  [=](Index i, auto lanes) HWY_ATTR { store_floats(lanes, load_floats(lanes, from + i), to + i); });
}

// dot(), set_scaled() and add_scaled() for rows of either type.
template <class A, class B>
HWY_INLINE float dot(const A* a, const B* b, Index count) {
  Floats total = zeros();
  for_each_vector(count, [&](Index i, auto lanes) HWY_ATTR {
    total = hn::MulAdd(load_floats(lanes, a + i), load_floats(lanes, b + i), total);
  });
  return sum_of(total);
}

template <class From, class To>
HWY_INLINE void set_scaled(float factor, const From* from, To* to, Index count) {
  for_each_vector(count, [=](Index i, auto lanes)
                             HWY_ATTR { store_floats(lanes, splat(factor) * load_floats(lanes, from + i), to + i); });
}

// The sum is fp32, or every term would round it.
HWY_INLINE void add_scaled(float factor, const Bf16* from, float* to, Index count) {
  for_each_vector(count, [=](Index i, auto lanes) HWY_ATTR {
    lanes.store(hn::MulAdd(splat(factor), load_floats(lanes, from + i), lanes.load(to + i)), to + i);
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
