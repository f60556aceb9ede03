// One tile of attention in fp32.
#if defined(SPANTRAIN_FP32_TILE_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_FP32_TILE_INL_H
#undef SPANTRAIN_FP32_TILE_INL_H
#else
#define SPANTRAIN_FP32_TILE_INL_H
#endif

#include "kernels/cpu/tile-inl.h"
#include "kernels/range_attention/tile_ranges-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

// The queries are scaled first, so that scores are in units of log 2.
class Fp32Tile : TileRanges {
 public:
  static TileMemory::Heights memory_for(Index head_dim) { return {2 * head_dim + 2 * kBlockKeys, 3 * kTileRanges}; }
  static float key_gradient_factor(Index) { return kLn2; }

  Fp32Tile(const AttentionInputs& in, const TilePlan& plan, const Tile& tile, const TileMemory& memory, int worker)
      : TileRanges(in, plan, tile),
        k_(in.k.as<float>().from(0, tile.kv_head * d_)),
        v_(in.v.as<float>().from(0, tile.kv_head * d_)),
        q_t_(memory.by_lane[worker]),
        q_(memory.by_row[worker]) {
    const auto queries = in.q.as<float>();
    for (Index i = 0; i < count_; ++i) set_scaled(scale_ * kLog2E, head_of(queries, i), q_[i], d_);
    transpose_padded(count_, d_, q_, q_t_);
  }

  void forward(Rows<float> out, Rows<float> lse) const {
    HWY_ALIGN float largest[kTileRanges];
    HWY_ALIGN float total[kTileRanges] = {};
    HWY_ALIGN float rescale[kTileRanges];
    std::fill_n(largest, kTileRanges, kNoScore);
    for (Range block = block_from(keys_.begin); !block.empty(); block = block_from(block.end)) {
      score(block);
      for (Index lane = 0; lane < count_; lane += kLanes) {
        const Floats before = load(largest + lane);
        const Floats best = largest_score(scores_.from(0, lane), block.size(), before);
        Floats sum = zeros();
        for (Index key = 0; key < block.size(); ++key) {
          const Floats weight = exp2(load(scores_[key] + lane) - best);
          store(weight, scores_[key] + lane);
          sum += weight;
        }
        const Floats factor = exp2(before - best);
        store(best, largest + lane);
        store(factor, rescale + lane);
        store(hn::MulAdd(load(total + lane), factor, sum), total + lane);
      }
      if (out.data == nullptr) continue;
      const bool first = block.begin == keys_.begin;
      if (!first) rescale_rows(rescale, sums_);
      tile_product({count_, d_, block.size()}, transposed(scores_), v_.from(block.begin), sums_, !first);
    }
    for (Index i = 0; i < count_; ++i) {
      number_of(lse, i) = largest[i] * kLn2 + std::log(total[i]);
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
      std::copy_n(head_of(in.d_out.as<float>(), i), d_, d_out_[i]);
    }
    transpose_padded(count_, d_, d_out_, d_out_t_);

    for (Range block = block_from(keys_.begin); !block.empty(); block = block_from(block.end)) {
      score(block);
      const Index at = block.begin - keys_.begin;
      tile_product({block.size(), round_up(count_, kLanes), d_}, as_is(v_.from(block.begin)), d_out_t_, d_scores_,
                   false, {stretch(d_v.from(at), block.size()), stretch(d_k.from(at), block.size())});
      for (Index lane = 0; lane < count_; lane += kLanes) {
        const Floats shift = load(lse + lane);
        const Floats mean = load(row_term + lane);
        for (Index key = 0; key < block.size(); ++key) {
          const Floats weight = exp2(load(scores_[key] + lane) - shift);
          store(weight, scores_[key] + lane);
          store(weight * (load(d_scores_[key] + lane) - mean), d_scores_[key] + lane);
        }
      }
      tile_product({block.size(), d_, count_}, as_is(scores_), d_out_, d_v.from(at), true);
      tile_product({block.size(), d_, count_}, as_is(d_scores_), q_, d_k.from(at), true);
      tile_product({count_, d_, block.size()}, transposed(d_scores_), k_.from(block.begin), sums_, at > 0);
    }
    for (Index i = 0; i < count_; ++i) {
      set_scaled(scale_, sums_[i], part_of(in.d_q_slots, i), d_);
    }
  }

 private:
  void score(Range block) const {
    tile_product(
        {block.size(), round_up(count_, kLanes), d_}, as_is(k_.from(block.begin)), q_t_, scores_, false,
        {stretch(v_.from(block.begin), block.size()), stretch(k_.from(block.end), block_from(block.end).size())});
    mask(block, scores_);
  }

  Rows<const float> k_, v_;
  Rows<float> q_t_, d_out_t_ = q_t_.from(d_), scores_ = d_out_t_.from(d_), d_scores_ = scores_.from(kBlockKeys);
  Rows<float> q_, d_out_ = q_.from(kTileRanges), sums_ = d_out_.from(kTileRanges);
};

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
