#include "kernels/ssd_scan/ssd_scan.h"

#include <utility>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/ssd_scan/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/ssd_scan/chunk-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace {

enum class Direction : std::uint8_t { forward, backward };

// Forward, states[i] becomes the state that enters chunk i, and `values` is x. Backward, it becomes the gradient of
// the state that leaves chunk i, and `values` is d_y. Either way each chunk first writes its own share into its
// successor's row, all chunks at once, and then a cheap recurrence adds what is handed on.
class StatePass {
 public:
  StatePass(const Scan& scan, Direction direction, Rows<float> states, float* carried)
      : scan_(scan),
        forward_(direction == Direction::forward),
        states_(states),
        carried_(carried),
        whole_decay_(std::ssize(scan.chunks), scan.heads) {}

  void run(Rows<const float> values) const {
    const std::vector<Index> origins = start_sequences();
    write_shares(values);
    hand_on(origins);
  }

 private:
  bool opens(Index i) const { return scan_.chunks[i].rows.begin == scan_.chunks[i].sequence.begin; }
  bool closes(Index i) const { return scan_.chunks[i].rows.end == scan_.chunks[i].sequence.end; }
  bool comes_first(Index i) const { return forward_ ? opens(i) : closes(i); }
  bool comes_last(Index i) const { return forward_ ? closes(i) : opens(i); }
  Index after(Index i) const { return forward_ ? i + 1 : i - 1; }
  // Null if nothing wants the state past chunk i.
  float* successor(Index i) const { return comes_last(i) ? carried_ : states_[after(i)]; }

  // Returns the chunk that each sequence's pass starts from.
  std::vector<Index> start_sequences() const {
    const Index size = scan_.heads * area_;
    std::vector<Index> origins;
    for (Index i = 0; i < std::ssize(scan_.chunks); ++i) {
      if (!comes_first(i)) continue;
      origins.push_back(i);
      carried_ != nullptr ? std::copy_n(carried_, size, states_[i]) : std::fill_n(states_[i], size, 0.0F);
    }
    return origins;
  }

  void write_shares(Rows<const float> values) const {
    const Index n = scan_.state_size;
    const WorkerTiles tiles(2 * n, scan_.chunk_length);
    scan_.for_each_block([&](Index i, Index group, int worker) HWY_ATTR {
      if (successor(i) == nullptr) return;
      const Range rows = scan_.chunks[i].rows;
      const Rows<float> turned = tiles[worker];
      const Rows<float> weighted = turned.from(n);
      transpose_padded(rows.size(), n, (forward_ ? scan_.b : scan_.c).from(rows.begin, group * n), turned);
      for (Index head = group * scan_.group_heads; head < (group + 1) * scan_.group_heads; ++head) {
        const Decays decays(scan_, rows, head);
        whole_decay_[i][head] = decays.whole();
        scale_columns(n, rows.size(), turned, forward_ ? decays.into_state : decays.from_start, weighted);
        tile_product({n, scan_.head_dim, rows.size()}, as_is(weighted), values.from(rows.begin, head * scan_.head_dim),
                     scan_.state(successor(i), head));
      }
    });
  }

  // A task is a piece of one head's state, along one sequence.
  void hand_on(const std::vector<Index>& origins) const {
    constexpr Index kPiece = 1024;
    const Index pieces = ceil_div(area_, kPiece);
    parallel_for(std::ssize(origins) * scan_.heads * pieces, [&](Index task, int) HWY_ATTR {
      const Index head = task / pieces % scan_.heads;
      const Index at = head * area_ + task % pieces * kPiece;
      const Index size = std::min(Index{kPiece}, (head + 1) * area_ - at);
      for (Index i = origins[task / pieces / scan_.heads];; i = after(i)) {
        if (float* next = successor(i)) add_scaled(whole_decay_[i][head], states_[i] + at, next + at, size);
        if (comes_last(i)) break;
      }
    });
  }

  const Scan& scan_;
  bool forward_;
  Index area_ = scan_.state_size * scan_.head_dim;
  Rows<float> states_;
  float* carried_;
  Scratch<> whole_decay_;
};

// One chunk of one group. Its tiles have tokens along their rows; `_t` marks those that are transposed for that.
class Block {
 public:
  static Index tile_rows(Index state_size, Index head_dim) {
    return 7 * state_size + 2 * head_dim + 4 * scan_chunk_length(state_size);
  }

  Block(const Scan& scan, Index chunk, Index group, Rows<float> tiles)
      : scan_(scan), rows_(scan.chunks[chunk].rows), count_(rows_.size()), group_(group), unused_(tiles) {
    transpose_padded(count_, n_, of_group(scan.b), b_t_);
    transpose_padded(count_, n_, of_group(scan.c), c_t_);
    lower_product(count_, n_, of_group(scan.c), b_t_, c_dot_b_);
  }

  Range heads() const { return {group_ * scan_.group_heads, (group_ + 1) * scan_.group_heads}; }

  // y = (from_start c) state + mixing x
  void forward(float* states, Rows<float> all_y) const {
    for (Index head = heads().begin; head < heads().end; ++head) {
      const Decays decays(scan_, rows_, head);
      const Rows<float> y = of_head(all_y, head);
      scale_columns(n_, count_, c_t_, decays.from_start, weighted_t_);
      tile_product({count_, p_, n_}, transposed(weighted_t_), scan_.state(states, head), y);
      build_mixing(decays, scan_.d[head], c_dot_b_, mixing_, [](Index, Index, Floats, Floats) HWY_ATTR {});
      for (Index t = 0; t < count_; t += kBand) {
        const Index end = std::min(t + kBand, count_);
        tile_product({end - t, p_, end}, as_is(mixing_.from(t)), of_head(scan_.x, head), y.from(t), true);
      }
    }
  }

  struct Gradients {
    Rows<const float> y;
    Rows<float> x, b, c, dt;
  };

  // `d_parameters` gets this chunk's share of the gradients of dt_bias, a_log and d, in three rows.
  void backward(float* states, float* d_states, const Gradients& d, Rows<float> d_parameters) const {
    std::fill(d_b_t_.data, d_c_dot_b_[count_], 0.0F);
    for (Index head = heads().begin; head < heads().end; ++head) {
      const Decays decays(scan_, rows_, head);
      const Rows<const float> d_y = of_head(d.y, head);
      const Rows<float> state = scan_.state(states, head);
      const Rows<float> d_state = scan_.state(d_states, head);
      transpose_padded(count_, p_, of_head(scan_.x, head), x_t_);
      transpose_padded(count_, p_, d_y, d_y_t_);

      DecayGradients d_decays;
      through_states(decays, state, d_state, d_decays);
      d_parameters[2][head] = through_mixing(decays, head, d_y, d_decays);
      through_steps(decays, head, dot(state.data, d_state.data, n_ * p_), d_decays, d.dt, d_parameters);

      const Rows<float> d_x = of_head(d.x, head);
      scale_columns(n_, count_, b_t_, decays.into_state, weighted_t_);
      tile_product({count_, p_, n_}, transposed(weighted_t_), d_state, d_x);
      for (Index s = 0; s < count_; s += kBand) {
        tile_product({std::min(kBand, count_ - s), p_, count_ - s}, transposed(mixing_.from(s, s)), d_y.from(s),
                     d_x.from(s), true);
      }
    }
    transpose(n_, count_, d_b_t_, of_group(d.b));
    transpose(n_, count_, d_c_t_, of_group(d.c));
    tile_product({count_, n_, count_}, transposed(d_c_dot_b_), of_group(scan_.c), of_group(d.b), true);
    tile_product({count_, n_, count_}, as_is(d_c_dot_b_), of_group(scan_.b), of_group(d.c), true);
  }

 private:
  // By token. The gradient of an exponent step[r] A is the sum over all paths that decay across r.
  struct DecayGradients {
    HWY_ALIGN float step[kLongestChunk];        // of step as a factor of x
    HWY_ALIGN float from_start[kLongestChunk];  // paths from the entering state to y[t]
    HWY_ALIGN float into_state[kLongestChunk];  // paths from x[s] to the leaving state
    HWY_ALIGN float across[kLongestChunk];      // paths from x[s < r] to y[t >= r]
  };

  Rows<float> carve(Index rows) { return std::exchange(unused_, unused_.from(rows)); }
  template <class T>
  Rows<T> of_group(Rows<T> all) const {
    return all.from(rows_.begin, group_ * n_);
  }
  template <class T>
  Rows<T> of_head(Rows<T> all, Index head) const {
    return all.from(rows_.begin, head * p_);
  }

  // c reads the entering state, and b writes the leaving one.
  void through_states(const Decays& decays, Rows<const float> state, Rows<const float> d_state,
                      DecayGradients& out) const {
    tile_product({n_, round_up(count_, kLanes), p_}, as_is(state), d_y_t_, reading_t_);
    tile_product({n_, round_up(count_, kLanes), p_}, as_is(d_state), x_t_, writing_t_);
    for (Index t = 0; t < count_; t += kLanes) {
      const Floats from_start = load(decays.from_start + t);
      const Floats into_state = load(decays.into_state + t);
      Floats read = zeros();
      Floats written = zeros();
      for (Index i = 0; i < n_; ++i) {
        const Floats reading = load(reading_t_[i] + t);
        const Floats writing = load(writing_t_[i] + t);
        read = hn::MulAdd(reading, load(c_t_[i] + t), read);
        written = hn::MulAdd(writing, load(b_t_[i] + t), written);
        store(hn::MulAdd(reading, from_start, load(d_c_t_[i] + t)), d_c_t_[i] + t);
        store(hn::MulAdd(writing, into_state, load(d_b_t_[i] + t)), d_b_t_[i] + t);
      }
      store(read * from_start, out.from_start + t);
      store(written * into_state, out.into_state + t);
      store(written * load(decays.to_end + t), out.step + t);
    }
  }

  // Builds the mixing matrix, and returns the gradient of d.
  float through_mixing(const Decays& decays, Index head, Rows<const float> d_y, DecayGradients& out) const {
    // First the mixing matrix's gradient, then what flows along each path (s, t), over step[s].
    const Rows<float> paths = d_mixing_;
    lower_product(count_, p_, d_y, x_t_, paths);
    Floats d_skip = zeros();
    build_mixing(
        decays, scan_.d[head], c_dot_b_, mixing_,
        [&, c_dot_b = c_dot_b_, d_c_dot_b = d_c_dot_b_](Index t, Index s, Floats decay, Floats on_diagonal) HWY_ATTR {
          const Floats gradient = load(paths[t] + s);
          d_skip = hn::MulAdd(gradient, on_diagonal, d_skip);
          store(hn::MulAdd(gradient * decay, load(decays.step + s), load(d_c_dot_b[t] + s)), d_c_dot_b[t] + s);
          store(gradient * decay * load(c_dot_b[t] + s), paths[t] + s);
        });

    Floats crossing[kLongestChunk];
    for (Index s = 0; s < count_; s += kLanes) {
      const Floats step = load(decays.step + s);
      Floats below = zeros();
      for (Index r = count_ - 1; r >= s; --r) {
        below += load(paths[r] + s);
        const Floats flow = r - s >= kLanes ? below * step : FirstLanes{r - s}.or_else(below * step, zeros());
        crossing[r] = s == 0 ? flow : crossing[r] + flow;
      }
      store(below + load(out.step + s), out.step + s);
    }
    for (Index r = 0; r < count_; ++r) out.across[r] = sum_of(crossing[r]);
    return sum_of(d_skip);
  }

  // From the gradients of steps and exponents to those of dt, dt_bias and a_log.
  void through_steps(const Decays& decays, Index head, float state_overlap, DecayGradients& in, Rows<float> d_dt,
                     Rows<float> d_parameters) const {
    float* d_exponent = in.across;
    float earlier = decays.whole() * state_overlap;
    float later = 0;
    for (Index r = 0; r < count_; ++r) {
      d_exponent[r] += earlier;
      earlier += in.into_state[r];
      d_exponent[count_ - 1 - r] += later += in.from_start[count_ - 1 - r];
    }
    Floats d_bias = zeros();
    Floats d_a_log = zeros();
    for (Index t = 0; t < count_; t += kLanes) {
      const auto inside = hn::FirstN(kFloats, count_ - t);
      const Floats raw = hn::IfThenElseZero(inside, load(decays.raw + t));
      const Floats step = load(decays.step + t);
      const Floats through_decay = hn::IfThenElseZero(inside, load(d_exponent + t)) * splat(decays.rate);
      const auto clamped = hn::Or(step <= splat(scan_.settings.step_min), step >= splat(scan_.settings.step_max));
      const Floats d_raw = hn::IfThenZeroElse(clamped, (through_decay + load(in.step + t)) * sigmoid(raw));
      store(d_raw, in.step + t);
      d_bias += d_raw;
      d_a_log = hn::MulAdd(through_decay, step, d_a_log);
    }
    for (Index t = 0; t < count_; ++t) d_dt[rows_.begin + t][head] = in.step[t];
    d_parameters[0][head] = sum_of(d_bias);
    d_parameters[1][head] = sum_of(d_a_log);
  }

  const Scan& scan_;
  Range rows_;
  Index count_;
  Index group_;
  Index n_ = scan_.state_size;
  Index p_ = scan_.head_dim;
  Rows<float> unused_;
  Rows<float> b_t_ = carve(n_), c_t_ = carve(n_), weighted_t_ = carve(n_);
  Rows<float> c_dot_b_ = carve(scan_.chunk_length), mixing_ = carve(scan_.chunk_length);
  // Backward only. The last three are summed over the group's heads, and cleared together.
  Rows<float> x_t_ = carve(p_), d_y_t_ = carve(p_), reading_t_ = carve(n_), writing_t_ = carve(n_);
  Rows<float> d_mixing_ = carve(scan_.chunk_length);
  Rows<float> d_b_t_ = carve(n_), d_c_t_ = carve(n_), d_c_dot_b_ = carve(scan_.chunk_length);
};

}  // namespace

void scan_forward(const ScanOperands& in, const ScanSettings& settings, View carried, View states, View y) {
  const Scan scan(in, settings);
  const auto entering = states.as<float>();
  const auto out = y.as<float>();
  StatePass(scan, Direction::forward, entering, carried.empty() ? nullptr : carried.as<float>().data).run(scan.x);
  if (y.empty()) return;
  const WorkerTiles tiles(Block::tile_rows(scan.state_size, scan.head_dim), scan.chunk_length);
  scan.for_each_block([&](Index chunk, Index group, int worker)
                          HWY_ATTR { Block(scan, chunk, group, tiles[worker]).forward(entering[chunk], out); });
}

void scan_backward(const ScanOperands& in, const ScanSettings& settings, View states, View d_y, View d_states,
                   const ScanOperands& gradients, View d_carried) {
  const Scan scan(in, settings);
  const auto entering = states.as<float>();
  const auto d_leaving = d_states.as<float>();
  const Block::Gradients d{d_y.as<float>(), gradients.x.as<float>(), gradients.b.as<float>(), gradients.c.as<float>(),
                           gradients.dt.as<float>()};
  StatePass(scan, Direction::backward, d_leaving, d_carried.empty() ? nullptr : d_carried.as<float>().data).run(d.y);
  if (gradients.x.empty()) return;
  const WorkerTiles tiles(Block::tile_rows(scan.state_size, scan.head_dim), scan.chunk_length);
  const Scratch<> partial(std::ssize(scan.chunks), 3 * scan.heads);
  scan.for_each_block([&](Index chunk, Index group, int worker) HWY_ATTR {
    Block(scan, chunk, group, tiles[worker])
        .backward(entering[chunk], d_leaving[chunk], d, {partial[chunk], scan.heads});
  });

  const Scratch<> total(1, 3 * scan.heads);
  partial.add_rows_to(total.cleared(0));
  const float* sums = total[0];
  for (const View& parameter : {gradients.dt_bias, gradients.a_log, gradients.d}) {
    add_scaled(1, std::exchange(sums, sums + scan.heads), parameter.as<float>().data, scan.heads);
  }
}

// In floats.
Index scan_scratch(const ScanOperands& in, const ScanSettings& settings) {
  const Index state_size = in.b.columns / settings.groups;
  return WorkerTiles::floats(Block::tile_rows(state_size, in.x.columns / in.dt.columns), scan_chunk_length(state_size));
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(scan_forward);
HWY_EXPORT(scan_backward);

void ssd_scan_forward(const ScanOperands& in, const ScanSettings& settings, View carried, View states, View y) {
  const Buffer counted = dry_run_scratch(in.x.device, HWY_STATIC_DISPATCH(scan_scratch)(in, settings));
  SPANTRAIN_VECTORISED(
      in.x.device, scan_forward,
      ScanOperands{reading(in.x), reading(in.b), reading(in.c), reading(in.dt), in.dt_bias, in.a_log, in.d}, settings,
      carried, states, writing(y));
}

void ssd_scan_backward(const ScanOperands& in, const ScanSettings& settings, View states, View d_y, View d_states,
                       const ScanOperands& gradients, View d_carried) {
  const Buffer counted = dry_run_scratch(in.x.device, HWY_STATIC_DISPATCH(scan_scratch)(in, settings));
  SPANTRAIN_VECTORISED(
      d_y.device, scan_backward,
      ScanOperands{reading(in.x), reading(in.b), reading(in.c), reading(in.dt), in.dt_bias, in.a_log, in.d}, settings,
      states, reading(d_y), d_states,
      ScanOperands{writing(gradients.x), writing(gradients.b), writing(gradients.c), writing(gradients.dt),
                   gradients.dt_bias, gradients.a_log, gradients.d},
      d_carried);
}

}  // namespace spantrain::kernels::cpu
#endif
