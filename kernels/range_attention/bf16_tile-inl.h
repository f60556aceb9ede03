// One tile of attention on bf16 queries, keys and values, whose heads have an even size. As on a GPU's tensor cores,
// the softmax is in fp32, and its weights and the scores' gradients are rounded to bf16 for the products that follow.
#if defined(SPANTRAIN_BF16_TILE_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_BF16_TILE_INL_H
#undef SPANTRAIN_BF16_TILE_INL_H
#else
#define SPANTRAIN_BF16_TILE_INL_H
#endif

#include "kernels/cpu/pair_tile-inl.h"
#include "kernels/range_attention/tile_ranges-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

// Scaling a query would round it, so scores are plain dot products, and the softmax scales them.
class Bf16Tile : TileRanges {
 public:
  static TileMemory::Heights memory_for(Index head_dim) {
    return {head_dim + 3 * kBlockKeys, 3 * kTileRanges + kBlockKeys / 2};
  }
  static float key_gradient_factor(Index head_dim) { return 1 / std::sqrt(static_cast<float>(head_dim)); }

  Bf16Tile(const AttentionInputs& in, const TilePlan& plan, const Tile& tile, const TileMemory& memory, int worker,
           Bf16Path path)
      : TileRanges(in, plan, tile),
        path_(path),
        k_(bf16_rows(in.k).from(0, tile.kv_head * d_)),
        v_(bf16_rows(in.v).from(0, tile.kv_head * d_)),
        scores_(memory.by_lane[worker]),
        sums_(memory.by_row[worker]) {
    gather(bf16_rows(in.q), q_t_);
  }

  template <class T>
  void forward(Rows<T> out, Rows<float> lse) const {
    HWY_ALIGN float largest[kTileRanges];
    HWY_ALIGN float total[kTileRanges] = {};
    HWY_ALIGN float rescale[kTileRanges];
    std::fill_n(largest, kTileRanges, kNoScore);
    // An instruction must sum the same keys together in any tile.
    const Index first_key = keys_.begin / depth_step(path_) * depth_step(path_);
    for (Range block = block_from(first_key); !block.empty(); block = block_from(block.end)) {
      score(block, out.data != nullptr ? upcoming(v_, block) : upcoming(k_, block_from(block.end)));
      for (Index lane = 0; lane < count_; lane += kLanes) {
        const Floats before = load(largest + lane);
        const Floats best = largest_score(scores_.from(0, lane), block.size(), before);
        const Floats factor = exp2((before - best) * splat(to_log2_));
        store(best, largest + lane);
        store(factor, rescale + lane);
        store(hn::MulAdd(load(total + lane), factor, weigh(block.size(), lane, best)), total + lane);
      }
      if (out.data == nullptr) continue;
      if (block.begin > first_key) rescale_rows(rescale, sums_);
      sum_over_keys(block, scores_, v_, block.begin > first_key);
    }
    for (Index i = 0; i < count_; ++i) {
      number_of(lse, i) = largest[i] * scale_ + std::log(total[i]);
      if (out.data != nullptr) set_scaled(1 / total[i], sums_[i], part_of(out, i), d_);
    }
  }

  // Adds to d_k and d_v, whose row 0 is the tile's first key. d_k still lacks key_gradient_factor().
  void backward(const QueryGradients& in, Rows<float> d_k, Rows<float> d_v) const {
    HWY_ALIGN float lse[kTileRanges] = {};
    HWY_ALIGN float row_term[kTileRanges] = {};
    for (Index i = 0; i < count_; ++i) {
      lse[i] = number_of(in.lse, i) * kLog2E;
      row_term[i] = number_of(in.row_term, i);
    }
    pack_pairs(count_, d_, gathered_, q_pairs_);
    gather(bf16_rows(in.d_out), d_out_t_);
    pack_pairs(count_, d_, gathered_, d_out_pairs_);
    // With an odd count, the last range's partner must be finite.
    for (Index key = 0; key < kBlockKeys && count_ % 2 != 0; ++key)
      weights_[key][count_] = narrow_d_scores_[key][count_] = {};

    for (Range block = block_from(keys_.begin); !block.empty(); block = block_from(block.end)) {
      const Index keys = block.size();
      const Index at = block.begin - keys_.begin;
      score(block, upcoming(v_, block));
      pair_product(path_, {keys, count_, d_}, pairs_along_rows(v_.from(block.begin)), d_out_t_, d_scores_, false,
                   upcoming_rows(d_v.from(at), keys, d_));
      for (Index lane = 0; lane < count_; lane += kLanes)
        differentiate(keys, lane, load(lse + lane), load(row_term + lane));
      pair_product(path_, {keys, d_, count_}, pairs_along_rows(weights_), d_out_pairs_, d_v.from(at), true,
                   upcoming_rows(d_k.from(at), keys, d_));
      pair_product(path_, {keys, d_, count_}, pairs_along_rows(narrow_d_scores_), q_pairs_, d_k.from(at), true);
      sum_over_keys(block, d_scores_, k_, at > 0);
    }
    for (Index i = 0; i < count_; ++i) set_scaled(scale_, sums_[i], part_of(in.d_q_slots, i), d_);
  }

 private:
  // 2^x to 3e-6, which is ample for a weight that is rounded to bf16; exactly 1 at 0, and 0 at -infinity. The softmax
  // is a fifth of this tile's work, and AVX-512 splits a number and scales by a power of two in one instruction each.
  static HWY_INLINE Floats coarse_exp2(Floats x) {
#if HWY_TARGET == HWY_AVX3
    const Floats fraction{_mm512_reduce_ps(x.raw, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC)};
    Floats series = hn::MulAdd(splat(0.0134266886F), fraction, splat(0.0522424672F));  // a minimax fit
    series = hn::MulAdd(series, fraction, splat(0.241280208F));
    series = hn::MulAdd(series, fraction, splat(0.693044844F));
    series = hn::MulAdd(series, fraction, splat(1));
    return {_mm512_maskz_scalef_ps(0xffff, series.raw, x.raw)};
#else
    return exp2(x);
#endif
  }

  // The two keys' values as pairs, in the place of the first.
  static HWY_INLINE void store_key_pair(Words even, Words odd, float* to) {
    store(hn::BitCast(kFloats, pairs_of(even, odd)), to);
  }

  UpcomingRows upcoming(Rows<const Bf16> matrix, Range block) const {
    return upcoming_rows(matrix.from(block.begin), block.size(), d_);
  }

  // Copies the ranges' heads to gathered_, and packs their transpose.
  void gather(Rows<const Bf16> matrix, Rows<Bf16> packed) const {
    for (Index i = 0; i < count_; ++i) std::copy_n(head_of(matrix, i), d_, gathered_[i]);
    pack_transposed_pairs(d_, count_, gathered_, packed);
  }

  void score(Range block, const UpcomingRows& next) const {
    pair_product(path_, {block.size(), count_, d_}, pairs_along_rows(k_.from(block.begin)), q_t_, scores_, false, next);
    mask(block, scores_);
  }

  // Turns a vector of ranges' scores into pairs of weights, and returns the weights' sum before they are rounded.
  HWY_INLINE Floats weigh(Index keys, Index lane, Floats best) const {
    const Rows<float> scores = scores_.from(0, lane);
    const Floats to_log2 = splat(to_log2_);
    Floats sum = zeros();
    Index key = 0;
    for (; key + 1 < keys; key += 2) {
      const Floats even = coarse_exp2((load(scores[key]) - best) * to_log2);
      const Floats odd = coarse_exp2((load(scores[key + 1]) - best) * to_log2);
      sum += even + odd;
      store_key_pair(nearest_bf16(even), nearest_bf16(odd), scores[key]);
    }
    if (key == keys) return sum;
    const Floats last = coarse_exp2((load(scores[key]) - best) * to_log2);
    store_key_pair(nearest_bf16(last), hn::Zero(kWords), scores[key]);
    return sum + last;
  }

  // Writes a vector of ranges' weights_ and narrow_d_scores_, and turns d_scores_ from the weights' gradients into
  // pairs of the scores' gradients.
  HWY_INLINE void differentiate(Index keys, Index lane, Floats lse, Floats mean) const {
    const Floats to_log2 = splat(to_log2_);
    const auto of_key = [=, scores = scores_.from(0, lane), d_weights = d_scores_.from(0, lane),
                         weights = weights_.from(0, lane), d_scores = narrow_d_scores_.from(0, lane)](Index key)
                            HWY_ATTR {
                              const Floats weight = coarse_exp2(hn::MulSub(load(scores[key]), to_log2, lse));
                              const Words d_score = nearest_bf16(weight * (load(d_weights[key]) - mean));
                              store_halves(AllLanes{}, hn::ShiftRight<16>(nearest_bf16(weight)), weights[key]);
                              store_halves(AllLanes{}, hn::ShiftRight<16>(d_score), d_scores[key]);
                              return d_score;
                            };
    const Rows<float> pairs = d_scores_.from(0, lane);
    for (Index key = 0; key < keys; key += 2) {
      const Words even = of_key(key);
      store_key_pair(even, key + 1 < keys ? of_key(key + 1) : hn::Zero(kWords), pairs[key]);
    }
  }

  // sums_ = pairs^T (the block's rows of `matrix`), or +=, where every other row of `pairs` holds two keys' factors.
  void sum_over_keys(Range block, Rows<float> pairs, Rows<const Bf16> matrix, bool accumulate) const {
    pack_pairs(block.size(), d_, matrix.from(block.begin), block_pairs_);
    pair_product(path_, {count_, d_, block.size()}, pairs_down_columns(room_for_pairs({pairs.data, 2 * pairs.stride})),
                 block_pairs_, sums_, accumulate, upcoming(k_, block_from(block.end)));
  }

  Bf16Path path_;
  float to_log2_ = scale_ * kLog2E;
  Rows<const Bf16> k_, v_;

  // [keys, ranges]; the two bf16 ones share their rows.
  Rows<float> scores_, d_scores_ = scores_.from(kBlockKeys);
  Rows<Bf16> weights_ = room_for_pairs(d_scores_.from(kBlockKeys)), narrow_d_scores_ = weights_.from(0, kTileRanges);
  // [D, ranges], packed
  Rows<Bf16> q_t_ = weights_.from(kBlockKeys), d_out_t_ = q_t_.from(d_ / 2);
  // [ranges, D]
  Rows<float> sums_;
  Rows<Bf16> gathered_ = room_for_pairs(sums_.from(kTileRanges));
  // [ranges, D] twice and [keys, D], packed
  Rows<Bf16> q_pairs_ = gathered_.from(kTileRanges), d_out_pairs_ = q_pairs_.from(kTileRanges / 2);
  Rows<Bf16> block_pairs_ = d_out_pairs_.from(kTileRanges / 2);
};

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
