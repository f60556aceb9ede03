#include "kernels/linear/few_rows.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/linear/few_rows.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/pair_tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {
namespace {

// Rows of the weight, and so columns of y, that are summed together.
constexpr Index kColumnGroup = 4;
constexpr int kRowGroup = HWY_TARGET == HWY_AVX3 ? 4 : 2;
constexpr Index kLeastTaskBytes = Index{64} << 10;

struct Fp32Dot {
  static HWY_INLINE Floats add(Floats sum, Words a, Words b) {
    return hn::MulAdd(hn::BitCast(kFloats, a), hn::BitCast(kFloats, b), sum);
  }
};

// A vector from `bytes` bytes, and zeros after them.
HWY_INLINE Words load_words(const std::byte* from, Index bytes = sizeof(Words)) {
  std::byte padded[sizeof(Words)] = {};
  std::copy_n(from, bytes, padded);
  Words words;
  hwy::CopyBytes<sizeof words>(padded, &words);
  return words;
}

// Rows of either type, as bytes.
using ByteRows = Rows<const std::byte>;
ByteRows byte_rows(const View& view) { return {view.data, view.stride * size_of(view.dtype)}; }

// The dot products of kRows rows of x with kColumnGroup rows of the weight. Each is summed alike for any kRows.
template <class Dot, int kRows>
HWY_INLINE void dot_block(Index row_bytes, ByteRows x, ByteRows weight, Index ahead, Rows<float> dots) {
  constexpr Index kVectorBytes = sizeof(Words);
  Floats sums[kRows][kColumnGroup];
#pragma GCC unroll 16
  for (Index i = 0; i < kRows * kColumnGroup; ++i) sums[i / kColumnGroup][i % kColumnGroup] = zeros();
  const auto add_terms = [&](Index at, Index bytes) HWY_ATTR {
    Words right[kColumnGroup];
#pragma GCC unroll 4
    for (Index i = 0; i < kColumnGroup; ++i) {
      hwy::Prefetch(weight[i] + ahead + at);
      right[i] = load_words(weight[i] + at, bytes);
    }
#pragma GCC unroll 4
    for (Index row = 0; row < kRows; ++row) {
      const Words left = load_words(x[row] + at, bytes);
#pragma GCC unroll 4
      for (Index i = 0; i < kColumnGroup; ++i) sums[row][i] = Dot::add(sums[row][i], left, right[i]);
    }
  };
  Index at = 0;
  for (; at + kVectorBytes <= row_bytes; at += kVectorBytes) add_terms(at, kVectorBytes);
  if (at < row_bytes) add_terms(at, row_bytes - at);
#pragma GCC unroll 16
  for (Index i = 0; i < kRows * kColumnGroup; ++i)
    dots[i / kColumnGroup][i % kColumnGroup] = sum_of(sums[i / kColumnGroup][i % kColumnGroup]);
}

template <class Dot, int kRows = kRowGroup>
HWY_NOINLINE HWY_FLATTEN void dot_blocks(Index rows, Index row_bytes, ByteRows x, ByteRows weight, Index ahead,
                                         Rows<float> dots) {
  for (; rows >= kRows; rows -= kRows, x = x.from(kRows), dots = dots.from(kRows))
    dot_block<Dot, kRows>(row_bytes, x, weight, ahead, dots);
  if constexpr (kRows > 1) {
    if (rows > 0) dot_blocks<Dot, kRows / 2>(rows, row_bytes, x, weight, ahead, dots);
  }
}

// Some columns of one group's y, from the rows of x that belong to that group.
template <class Dot, class T>
void multiply_columns(const View& x, const View& weight, Range columns, Rows<T> y, bool accumulate) {
  constexpr Index kStoredColumns = 64;
  HWY_ALIGN float room[kFewRows * (kStoredColumns + kColumnGroup)];
  const Rows<float> dots{room, kStoredColumns + kColumnGroup};
  const ByteRows weights = byte_rows(weight);
  const Index row_bytes = x.columns * size_of(x.dtype);
  const Index ahead = kColumnGroup * weights.stride;
  for (Index first = columns.begin; first < columns.end; first += kStoredColumns) {
    const Index width = std::min(kStoredColumns, columns.end - first);
    for (Index i = 0; i < width;) {
      // The last few rows of the weight go one by one, each in the place of a whole group.
      const bool whole = i + kColumnGroup <= width;
      dot_blocks<Dot>(x.rows, row_bytes, byte_rows(x), {weights[first + i], whole ? weights.stride : 0}, ahead,
                      dots.from(0, i));
      i += whole ? kColumnGroup : 1;
    }
    store_sums(dots, x.rows, width, y.from(0, first), accumulate);
  }
}

}  // namespace

void multiply_by_dots(const View& x, LinearGroups groups, const View& y, bool accumulate) {
  const bool native = x.dtype == DType::bf16 && has_native_pairs(bf16_path());
  const Index group_bytes = kColumnGroup * x.columns * size_of(x.dtype);
  const Partition parts(ceil_div(y.columns, kColumnGroup), kLeastTaskBytes / group_bytes);
  with_rows(y, [&](auto out) HWY_ATTR {
    using T = std::remove_pointer_t<decltype(out.data)>;
    const auto multiply = x.dtype == DType::fp32 ? multiply_columns<Fp32Dot, T>
                          : native               ? multiply_columns<NativeDot, T>
                                                 : multiply_columns<EmulatedDot, T>;
    parallel_for(std::ssize(groups) * parts.size(), [&](Index task, int) {
      const auto& [rows, weight] = groups[task / parts.size()];
      const Range part = parts[task % parts.size()];
      multiply(x.slice_rows(rows), weight, {part.begin * kColumnGroup, std::min(part.end * kColumnGroup, y.columns)},
               out.from(rows.begin), accumulate);
    });
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels {

HWY_EXPORT(multiply_by_dots);

void multiply_few_rows(View x, LinearGroups groups, View y, bool accumulate) {
  SPANTRAIN_VECTORISED(x.device, multiply_by_dots, x, groups, y, accumulate);
}

}  // namespace spantrain::kernels
#endif
