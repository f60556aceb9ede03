// The scan's recurrence from one chunk's state to the next.
#if defined(SPANTRAIN_SCAN_STATE_PASS_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_SCAN_STATE_PASS_INL_H
#undef SPANTRAIN_SCAN_STATE_PASS_INL_H
#else
#define SPANTRAIN_SCAN_STATE_PASS_INL_H
#endif

#include "kernels/ssd_scan/chunk-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

enum class Direction : std::uint8_t { forward, backward };

// Forward, states[i] becomes the state that enters chunk i: `keys` is b, and `values` is x. Backward, it becomes the
// gradient of the state that leaves chunk i: `keys` is c, and `values` is d_y. A task takes some rows of one head's
// state along one sequence, so the state stays in cache and is written to memory once.
template <class Products>
class StatePass {
 public:
  using Inputs = Rows<const typename Products::Element>;

  StatePass(const Scan& scan, Products products, Direction direction, Rows<float> states, float* carried)
      : scan_(scan),
        products_(products),
        forward_(direction == Direction::forward),
        states_(states),
        carried_(carried) {}

  // No bit depends on how the states' rows are shared out.
  void run(Inputs keys, Inputs values) const {
    std::vector<Index> origins;
    for (Index i = 0; i < std::ssize(scan_.chunks); ++i) {
      if (forward_ ? opens(i) : closes(i)) origins.push_back(i);
    }
    const Index n = scan_.state_size;
    const Index states = std::ssize(origins) * scan_.heads;
    if (states == 0) return;
    const Index height = round_up(ceil_div(n, ceil_div(thread_count(), states)), kBand);
    const Index bands = ceil_div(n, height);
    const WorkerTiles tiles(tile_rows(n), std::max(n, scan_.head_dim));
    parallel_for(states * bands, [&](Index task, int worker) HWY_ATTR {
      const Index head = task / bands % scan_.heads;
      const Range band{task % bands * height, std::min((task % bands + 1) * height, n)};
      follow_sequence(origins[task / bands / scan_.heads], head, band,
                      keys.from(0, head / scan_.group_heads * n + band.begin), values.from(0, head * scan_.head_dim),
                      tiles[worker]);
    });
  }

 private:
  static Index tile_rows(Index state_size) { return state_size + 2 * scan_chunk_length(state_size); }

  bool opens(Index i) const { return scan_.chunks[i].rows.begin == scan_.chunks[i].sequence.begin; }
  bool closes(Index i) const { return scan_.chunks[i].rows.end == scan_.chunks[i].sequence.end; }

  void follow_sequence(Index first, Index head, Range band, Inputs keys, Inputs values, Rows<float> tiles) const {
    const Index p = scan_.head_dim;
    const Index size = band.size() * p;
    const auto band_of = [&](float* all_heads) { return scan_.state(all_heads, head).from(band.begin); };
    const Rows<float> key_room = tiles;
    const Rows<float> value_room = key_room.from(scan_.chunk_length);
    const Rows<float> added = value_room.from(scan_.chunk_length);

    Rows<float> state = band_of(states_[first]);
    carried_ != nullptr ? std::copy_n(band_of(carried_).data, size, state.data) : std::fill_n(state.data, size, 0.0F);
    const Index way = forward_ ? 1 : -1;
    for (Index i = first;; i += way) {
      const bool last = forward_ ? closes(i) : opens(i);
      if (last && carried_ == nullptr) return;
      const Rows<float> next = band_of(last ? carried_ : states_[i + way]);
      const Range rows = scan_.chunks[i].rows;
      const Decays decays(scan_, rows, head);
      const auto left = products_.left_transposed(rows.size(), band.size(), keys.from(rows.begin), key_room);
      const auto right = products_.right_scaled(rows.size(), p, values.from(rows.begin),
                                                forward_ ? decays.into_state : decays.from_start, value_room);
      if (!last) prefetch_chunk(scan_.chunks[i + way].rows, head, band, keys, values);
      products_.multiply({band.size(), p, rows.size()}, left, right, added, false, stretch(next, band.size()));
      add_decayed(decays.whole(), band.size(), state, added, next);
      if (last) return;
      state = next;
    }
  }

  void prefetch_chunk(Range rows, Index head, Range band, Inputs keys, Inputs values) const {
    for (Index row = rows.begin; row < rows.end; ++row) {
      prefetch(keys[row], band.size());
      prefetch(values[row], scan_.head_dim);
      prefetch(scan_.dt[row] + head, 1);
    }
  }

  // next = decay state + added
  void add_decayed(float decay, Index rows, Rows<const float> state, Rows<const float> added, Rows<float> next) const {
    for (Index row = 0; row < rows; ++row) {
      for_each_vector(scan_.head_dim,
                      [decay, old = state[row], fresh = added[row], to = next[row]](Index i, auto lanes) HWY_ATTR {
                        lanes.store(hn::MulAdd(splat(decay), lanes.load(old + i), lanes.load(fresh + i)), to + i);
                      });
    }
  }

  const Scan& scan_;
  Products products_;
  bool forward_;
  Rows<float> states_;
  float* carried_;  // null if the pass starts from zero, and nothing wants its last state
};

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
