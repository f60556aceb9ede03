// The forward pass of a tile with very few ranges, as in decoding. The other tiles give each range a lane, and would
// leave most lanes idle. This one lays a head's elements along the lanes, and computes in fp32.
#if defined(SPANTRAIN_THIN_TILE_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_THIN_TILE_INL_H
#undef SPANTRAIN_THIN_TILE_INL_H
#else
#define SPANTRAIN_THIN_TILE_INL_H
#endif

#include "kernels/cpu/bf16-inl.h"
#include "kernels/range_attention/tile_ranges-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

// Queries, keys and values have the type Element.
template <class Element>
class ThinTile : TileRanges {
 public:
  static constexpr Index kMostRanges = 4;

  // Short ranges cost little either way, and keep the bits that they would have in a prefill.
  static bool suits(const AttentionInputs& in, const Tile& tile) {
    return in.q.rows == 1 && tile.members.size() <= kMostRanges && tile.keys.size() >= 8 * kBlockKeys;
  }

  // It needs less memory than any other tile.
  ThinTile(const AttentionInputs& in, const TilePlan& plan, const Tile& tile, const TileMemory& memory, int worker)
      : TileRanges(in, plan, tile),
        k_(elements(in.k).from(0, tile.kv_head * d_)),
        v_(elements(in.v).from(0, tile.kv_head * d_)),
        q_(memory.by_row[worker]) {
    for (Index i = 0; i < count_; ++i) {
      set_scaled(scale_ * kLog2E, head_of(elements(in.q), i), q_[i], d_);
      std::fill_n(sums_[i], d_, 0.0F);
    }
  }

  template <class T>
  void forward(Rows<T> out, Rows<float> lse) const {
    Softmax softmax[kMostRanges];
    for (Range block = block_from(keys_.begin); !block.empty(); block = block_from(block.end)) {
      for (Index i = 0; i < count_; ++i) {
        const Range keys{std::max(block.begin, keys_of(i).begin), std::min(block.end, keys_of(i).end)};
        if (!keys.empty()) add_keys(i, keys, softmax[i]);
      }
    }
    for (Index i = 0; i < count_; ++i) {
      number_of(lse, i) = softmax[i].largest * kLn2 + std::log(softmax[i].total);
      if (out.data != nullptr) set_scaled(1 / softmax[i].total, sums_[i], part_of(out, i), d_);
    }
  }

 private:
  struct Softmax {
    float largest = kNoScore;  // in units of log 2
    float total = 0;
  };

  static Rows<Element> elements(const View& view) { return {reinterpret_cast<Element*>(view.data), view.stride}; }

  void add_keys(Index i, Range keys, Softmax& softmax) const {
    HWY_ALIGN float weights[kBlockKeys];
    score(i, keys, weights);
    Floats best = splat(softmax.largest);
    for_each_vector(keys.size(), [&](Index at, auto lanes)
                                     HWY_ATTR { best = hn::Max(best, lanes.or_else(lanes.load(weights + at), best)); });
    const float largest = max_of(best);
    Floats sum = zeros();
    for_each_vector(keys.size(), [&](Index at, auto lanes) HWY_ATTR {
      const Floats weight = lanes.or_else(exp2(lanes.load(weights + at) - splat(largest)), zeros());
      store(weight, weights + at);
      sum += weight;
    });
    const Floats rescale = exp2(splat(softmax.largest - largest));
    softmax = {largest, softmax.total * hn::GetLane(rescale) + sum_of(sum)};
    add_values(keys, weights, rescale, sums_[i]);
  }

  // Four keys go together, here and in add_values(), so that no sum waits for another.
  void score(Index i, Range keys, float* scores) const {
    const Rows<const Element> k = k_.from(keys.begin);
    const float* q = q_[i];
    const Index d = d_;
    Index key = 0;
    for (; key + 4 <= keys.size(); key += 4) {
      Floats sums[4] = {zeros(), zeros(), zeros(), zeros()};
      for_each_vector(d, [&](Index at, auto lanes) HWY_ATTR {
        const Floats query = lanes.load(q + at);
#pragma GCC unroll 4
        for (Index j = 0; j < 4; ++j) sums[j] = hn::MulAdd(query, load_floats(lanes, k[key + j] + at), sums[j]);
      });
#pragma GCC unroll 4
      for (Index j = 0; j < 4; ++j) scores[key + j] = sum_of(sums[j]);
      // The ranges take turns to fetch the next block.
      for (Index j = i; j < 4; j += count_) {
        prefetch(k[key + j + kBlockKeys], d);
        prefetch(v_[keys.begin + key + j + kBlockKeys], d);
      }
    }
    for (; key < keys.size(); ++key) scores[key] = dot(q, k[key], d);
  }

  // total = rescale total + the weighted values
  void add_values(Range keys, const float* weights, Floats rescale, float* total) const {
    for_each_vector(d_, [&, v = v_.from(keys.begin)](Index at, auto lanes) HWY_ATTR {
      Floats sums[4] = {rescale * lanes.load(total + at), zeros(), zeros(), zeros()};
      Index key = 0;
      for (; key + 4 <= keys.size(); key += 4) {
#pragma GCC unroll 4
        for (Index j = 0; j < 4; ++j)
          sums[j] = hn::MulAdd(splat(weights[key + j]), load_floats(lanes, v[key + j] + at), sums[j]);
      }
      for (; key < keys.size(); ++key)
        sums[0] = hn::MulAdd(splat(weights[key]), load_floats(lanes, v[key] + at), sums[0]);
      lanes.store((sums[0] + sums[1]) + (sums[2] + sums[3]), total + at);
    });
  }

  Rows<const Element> k_, v_;
  Rows<float> q_, sums_ = q_.from(kMostRanges);
};

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
