#include "kernels/range_attention/split_keys.h"

#include <algorithm>
#include <vector>

#include "kernels/elementwise/elementwise.h"
#include "kernels/log_space.h"

namespace spantrain::kernels {
namespace {

constexpr Index kLeastPieceKeys = 512;
constexpr Index kMostPieces = 32;

template <class T>
View row_view(std::vector<T>& elements, DType dtype) {
  return {reinterpret_cast<std::byte*>(elements.data()), 1, std::ssize(elements), std::ssize(elements), dtype};
}

// Each range as `pieces` ranges of `length` keys, of which the last ones may be shorter or empty.
std::vector<Index> cut_ranges(std::span<const Index> bounds, Index pieces, Index length) {
  std::vector<Index> cut;
  for (size_t i = 0; i < bounds.size(); i += 2) {
    for (Index begin = bounds[i]; begin < bounds[i] + pieces * length; begin += length)
      cut.insert(cut.end(), {begin, std::min(begin + length, bounds[i + 1])});
  }
  return cut;
}

// Adds the pieces' parts [pieces, size] to `merged`, and returns the whole range's log-sum-exp.
float merge_pieces(std::span<const float> logs, const float* parts, Index size, float* merged) {
  const LogSum whole(std::ssize(logs), [&](Index piece) { return logs[piece]; });
  if (whole.is_zero()) return kLogOfZero;
  for (Index piece = 0; piece < std::ssize(logs); ++piece) {
    const float share = whole.share(logs[piece]);
    for (Index i = 0; i < size; ++i) merged[i] += share * parts[piece * size + i];
  }
  return whole.log();
}

}  // namespace

void attend_with_split_keys(decltype(range_attention_forward)* attend, const AttentionInputs& in, View out, View lse) {
  if (in.q.rows != 1 || out.empty() || in.q.device == Device::meta) return attend(in, out, lse);
  const std::span<const Index> bounds(in.ranges.as<Index>().data, in.ranges.columns);
  Index longest = 0;
  for (size_t i = 0; i < bounds.size(); i += 2) longest = std::max(longest, bounds[i + 1] - bounds[i]);
  const Index pieces = std::min(longest / kLeastPieceKeys, kMostPieces);
  if (pieces < 2) return attend(in, out, lse);

  std::vector<Index> cut = cut_ranges(bounds, pieces, ceil_div(longest, pieces));
  std::vector<float> parts(pieces * out.columns);
  std::vector<float> logs(pieces * lse.columns);
  attend({in.q, in.k, in.v, row_view(cut, DType::int64), in.head_dim}, row_view(parts, DType::fp32),
         row_view(logs, DType::fp32));

  std::vector<float> merged(out.columns);
  for (Index range = 0; range < lse.columns; ++range) {
    lse.as<float>()[0][range] =
        merge_pieces(std::span(logs).subspan(range * pieces, pieces), &parts[range * pieces * in.head_dim], in.head_dim,
                     &merged[range * in.head_dim]);
  }
  cpu::copy(row_view(merged, DType::fp32), out);
}

}  // namespace spantrain::kernels
