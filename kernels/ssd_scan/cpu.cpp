#include "kernels/ssd_scan/ssd_scan.h"

#include <utility>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/ssd_scan/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/ssd_scan/state_pass-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace {

// x, b and c, or their gradients.
template <class T>
struct TokenRows {
  explicit TokenRows(const ScanOperands& of)
      : x(rows_like(Rows<T>(), of.x)), b(rows_like(x, of.b)), c(rows_like(x, of.c)) {}

  Rows<T> x, b, c;
};

// The workers' scratch for blocks: matrices [*, tokens] and [*, the larger of N and P].
struct BlockMemory {
  static Index token_rows(Index n, Index p) { return 7 * n + 2 * p + 5 * scan_chunk_length(n); }
  static Index channel_rows(Index n) { return n + 3 * scan_chunk_length(n); }
  static Index floats(Index n, Index p) {
    return WorkerTiles::floats(token_rows(n, p), scan_chunk_length(n)) +
           WorkerTiles::floats(channel_rows(n), std::max(n, p));
  }

  BlockMemory(Index n, Index p)
      : by_token(token_rows(n, p), scan_chunk_length(n)), by_channel(channel_rows(n), std::max(n, p)) {}

  WorkerTiles by_token;
  WorkerTiles by_channel;
};

// One chunk of one group. `_t` marks a tile that is transposed, and so has tokens along its rows.
template <class Products>
class Block {
 public:
  using T = typename Products::Element;

  Block(const Scan& scan, Products products, const TokenRows<T>& in, Index chunk, Index group,
        const BlockMemory& memory, int worker)
      : scan_(scan),
        products_(products),
        rows_(scan.chunks[chunk].rows),
        group_(group),
        x_(in.x),
        b_(of_group(in.b)),
        c_(of_group(in.c)),
        by_token_(memory.by_token[worker]),
        by_channel_(memory.by_channel[worker]) {
    lower_product(n_, c_, products_.right_transposed(count_, n_, b_, b_room_), c_dot_b_);
  }

  // y = from_start (c state) + mixing x
  void forward(float* states, Rows<T> y) const {
    for (Index head = heads().begin; head < heads().end; ++head) {
      const Decays decays(scan_, rows_, head);
      multiply_state(c_, scan_.state(states, head), state_after(states, head));
      prefetch_next_head(head, x_, y);
      build_mixing(decays, scan_.d[head], c_dot_b_, mixing_, [](Index, Index, Floats, Floats) HWY_ATTR {});
      const auto x = products_.right(count_, p_, of_head(x_, head), right_room_);
      for (Index t = 0; t < count_; t += kBand) {
        const Index end = std::min(t + kBand, count_);
        products_.multiply({end - t, p_, end}, products_.left(end - t, end, mixing_.from(t), left_room_), x,
                           from_tokens_.from(t));
      }
      write_sum(decays.from_start, of_head(y, head));
    }
  }

  struct Gradients {
    Rows<const T> y;
    TokenRows<T> of;
    Rows<float> dt;
  };

  // `d_parameters` gets this chunk's share of the gradients of dt_bias, a_log and d, in three rows.
  void backward(float* states, float* d_states, const Gradients& d, Rows<float> d_parameters) const {
    std::fill(d_b_t_.data, d_c_dot_b_[count_], 0.0F);
    transpose_widened(b_, b_t_);
    transpose_widened(c_, c_t_);
    for (Index head = heads().begin; head < heads().end; ++head) {
      const Decays decays(scan_, rows_, head);
      const Rows<const T> d_y = of_head(d.y, head);
      const Rows<const float> state = scan_.state(states, head);
      const Rows<const float> d_state = scan_.state(d_states, head);
      const auto x_t = products_.right_transposed(count_, p_, of_head(x_, head), x_room_);
      const auto d_y_t = products_.right_transposed(count_, p_, d_y, d_y_room_);
      const TileShape with_state{n_, round_up(count_, kLanes), p_};
      products_.multiply(with_state, products_.left(n_, p_, state, state_room_), d_y_t, reading_t_, false,
                         state_after(states, head));
      products_.multiply(with_state, products_.left(n_, p_, d_state, state_room_), x_t, writing_t_, false,
                         state_after(d_states, head));
      lower_product(p_, d_y, x_t, d_mixing_);
      prefetch_next_head(head, x_, d.y, d.of.x);

      DecayGradients d_decays;
      through_states(decays, d_decays);
      d_parameters[2][head] = through_mixing(decays, head, d_decays);
      through_steps(decays, head, dot(state.data, d_state.data, n_ * p_), d_decays, d.dt, d_parameters);

      // d_x = into_state (b d_state) + mixing^T d_y
      multiply_state(b_, d_state, {});
      const auto d_y_right = products_.right(count_, p_, d_y, right_room_);
      for (Index s = 0; s < count_; s += kBand) {
        const TileShape band{std::min(kBand, count_ - s), p_, count_ - s};
        products_.multiply(band, products_.left_transposed(band.depth, band.rows, mixing_.from(s, s), left_room_),
                           Products::past(d_y_right, s), from_tokens_.from(s));
      }
      write_sum(decays.into_state, of_head(d.of.x, head));
    }
    const Rows<const float> d_c_dot_b = d_c_dot_b_;
    write_group_gradient(d_b_t_, products_.left_transposed(count_, count_, d_c_dot_b, left_room_), c_,
                         of_group(d.of.b));
    write_group_gradient(d_c_t_, products_.left(count_, count_, d_c_dot_b, left_room_), b_, of_group(d.of.c));
  }

 private:
  // By token. The gradient of an exponent step[r] A is the sum over all paths that decay across r.
  struct DecayGradients {
    HWY_ALIGN float step[kLongestChunk];        // of step as a factor of x
    HWY_ALIGN float from_start[kLongestChunk];  // paths from the entering state to y[t]
    HWY_ALIGN float into_state[kLongestChunk];  // paths from x[s] to the leaving state
    HWY_ALIGN float across[kLongestChunk];      // paths from x[s < r] to y[t >= r]
  };

  static Rows<float> carve(Rows<float>& unused, Index rows) { return std::exchange(unused, unused.from(rows)); }
  Range heads() const { return {group_ * scan_.group_heads, (group_ + 1) * scan_.group_heads}; }
  template <class U>
  Rows<U> of_group(Rows<U> all) const {
    return all.from(rows_.begin, group_ * n_);
  }
  template <class U>
  Rows<U> of_head(Rows<U> all, Index head) const {
    return all.from(rows_.begin, head * p_);
  }

  std::span<const float> state_after(float* states, Index head) const {
    return head + 1 < scan_.heads ? stretch(scan_.state(states, head + 1), n_) : std::span<const float>();
  }

  template <class... Matrices>
  void prefetch_next_head(Index head, const Matrices&... matrices) const {
    for (Index t = 0; t < count_ && head + 1 < scan_.heads; ++t) (prefetch(of_head(matrices, head + 1)[t], p_), ...);
  }

  // The bands on and under the diagonal of out [count, count] = a [count, depth] b [depth, count].
  void lower_product(Index depth, Rows<const T> a, typename Products::Right b, Rows<float> out) const {
    for (Index t = 0; t < count_; t += kBand) {
      const Index rows = std::min(kBand, count_ - t);
      products_.multiply({rows, round_up(t + rows, kLanes), depth}, products_.left(rows, depth, a.from(t), {}), b,
                         out.from(t));
    }
  }

  // from_state_ = keys state
  void multiply_state(Rows<const T> keys, Rows<const float> state, std::span<const float> upcoming) const {
    products_.multiply({count_, p_, n_}, products_.left(count_, n_, keys, {}),
                       products_.right(n_, p_, state, state_room_), from_state_, false, upcoming);
  }

  // to[t] = weights[t] from_state_[t] + from_tokens_[t]
  void write_sum(const float* weights, Rows<T> to) const {
    for (Index t = 0; t < count_; ++t) {
      for_each_vector(p_, [weight = weights[t], first = from_state_[t], second = from_tokens_[t], sum = to[t]](
                              Index i, auto lanes) HWY_ATTR {
        store_floats(lanes, hn::MulAdd(splat(weight), lanes.load(first + i), lanes.load(second + i)), sum + i);
      });
    }
  }

  // Of b or c.
  void transpose_widened(Rows<const T> from, Rows<float> to) const {
    for (Index t = 0; t < count_; ++t) convert_row(from[t], from_state_[t], n_);
    transpose_padded(count_, n_, from_state_, to);
  }

  // to = through_states^T + d_scores other, where `other` is c for b's gradient, and b for c's.
  template <class Left>
  void write_group_gradient(Rows<const float> through_states_t, Left d_scores, Rows<const T> other, Rows<T> to) const {
    transpose(n_, count_, through_states_t, from_state_);
    products_.multiply({count_, n_, count_}, d_scores, products_.right(count_, n_, other, right_room_), from_state_,
                       true);
    for (Index t = 0; t < count_; ++t) convert_row(from_state_[t], to[t], n_);
  }

  // c reads the entering state, and b writes the leaving one: reading_t_ is state d_y^T, and writing_t_ is d_state x^T.
  void through_states(const Decays& decays, DecayGradients& out) const {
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
  float through_mixing(const Decays& decays, Index head, DecayGradients& out) const {
    // First the mixing matrix's gradient, then what flows along each path (s, t), over step[s].
    const Rows<float> paths = d_mixing_;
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
  Products products_;
  Range rows_;
  Index count_ = rows_.size();
  Index group_;
  Index n_ = scan_.state_size;
  Index p_ = scan_.head_dim;
  Index length_ = scan_.chunk_length;
  Rows<const T> x_, b_, c_;  // x_ has all rows and heads

  Rows<float> by_token_, by_channel_;  // what is not carved yet
  Rows<float> b_room_ = carve(by_token_, n_), left_room_ = carve(by_token_, length_);
  Rows<float> c_dot_b_ = carve(by_token_, length_), mixing_ = carve(by_token_, length_);
  Rows<float> state_room_ = carve(by_channel_, n_), right_room_ = carve(by_channel_, length_);
  Rows<float> from_state_ = carve(by_channel_, length_), from_tokens_ = carve(by_channel_, length_);
  // Backward only. The last three are summed over the group's heads, and cleared together.
  Rows<float> x_room_ = carve(by_token_, p_), d_y_room_ = carve(by_token_, p_);
  Rows<float> b_t_ = carve(by_token_, n_), c_t_ = carve(by_token_, n_);
  Rows<float> reading_t_ = carve(by_token_, n_), writing_t_ = carve(by_token_, n_);
  Rows<float> d_mixing_ = carve(by_token_, length_);
  Rows<float> d_b_t_ = carve(by_token_, n_), d_c_t_ = carve(by_token_, n_), d_c_dot_b_ = carve(by_token_, length_);
};

float* carried_or_null(const View& carried) { return carried.empty() ? nullptr : carried.as<float>().data; }

template <class Products>
void forward_with(Products products, const ScanOperands& in, const ScanSettings& settings, View carried, View states,
                  View y) {
  const Scan scan(in, settings);
  const TokenRows<typename Products::Element> tokens(in);
  const auto entering = states.as<float>();
  StatePass(scan, products, Direction::forward, entering, carried_or_null(carried)).run(tokens.b, tokens.x);
  if (y.empty()) return;
  const auto out = rows_like(tokens.x, y);
  const BlockMemory memory(scan.state_size, scan.head_dim);
  scan.for_each_block([&](Index chunk, Index group, int worker) HWY_ATTR {
    Block<Products>(scan, products, tokens, chunk, group, memory, worker).forward(entering[chunk], out);
  });
}

template <class Products>
void backward_with(Products products, const ScanOperands& in, const ScanSettings& settings, View states, View d_y,
                   View d_states, const ScanOperands& gradients, View d_carried) {
  using Tokens = TokenRows<typename Products::Element>;
  const Scan scan(in, settings);
  const Tokens tokens(in);
  const auto d_out = rows_like(tokens.x, d_y);
  const auto d_leaving = d_states.as<float>();
  StatePass(scan, products, Direction::backward, d_leaving, carried_or_null(d_carried)).run(tokens.c, d_out);
  if (gradients.x.empty()) return;
  const auto entering = states.as<float>();
  const typename Block<Products>::Gradients d{d_out, Tokens(gradients), gradients.dt.as<float>()};
  const BlockMemory memory(scan.state_size, scan.head_dim);
  const Scratch<> partial(std::ssize(scan.chunks), 3 * scan.heads);
  scan.for_each_block([&](Index chunk, Index group, int worker) HWY_ATTR {
    Block<Products>(scan, products, tokens, chunk, group, memory, worker)
        .backward(entering[chunk], d_leaving[chunk], d, {partial[chunk], scan.heads});
  });

  const Scratch<> total(1, 3 * scan.heads);
  partial.add_rows_to(total.cleared(0));
  const float* sums = total[0];
  for (const View& parameter : {gradients.dt_bias, gradients.a_log, gradients.d}) {
    add_scaled(1, std::exchange(sums, sums + scan.heads), parameter.as<float>().data, scan.heads);
  }
}

}  // namespace

// x, b, c, y and their gradients have one type, and all else is fp32.
void scan_forward(const ScanOperands& in, const ScanSettings& settings, View carried, View states, View y) {
  if (in.x.dtype == DType::bf16) return forward_with(Bf16Products{bf16_path()}, in, settings, carried, states, y);
  forward_with(Fp32Products{}, in, settings, carried, states, y);
}

void scan_backward(const ScanOperands& in, const ScanSettings& settings, View states, View d_y, View d_states,
                   const ScanOperands& gradients, View d_carried) {
  if (in.x.dtype == DType::bf16)
    return backward_with(Bf16Products{bf16_path()}, in, settings, states, d_y, d_states, gradients, d_carried);
  backward_with(Fp32Products{}, in, settings, states, d_y, d_states, gradients, d_carried);
}

// In floats. The state pass needs less.
Index scan_scratch(const ScanOperands& in, const ScanSettings& settings) {
  return BlockMemory::floats(in.b.columns / settings.groups, in.x.columns / in.dt.columns);
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(scan_forward);
HWY_EXPORT(scan_backward);

namespace {

bool scans_in_bf16(const ScanOperands& in, const ScanSettings& settings, std::initializer_list<View> others) {
  const auto is_bf16 = [](const View& view) { return view.empty() || view.dtype == DType::bf16; };
  const bool even = in.x.columns / in.dt.columns % 2 == 0 && in.b.columns / settings.groups % 2 == 0;
  return in.x.dtype == DType::bf16 && is_bf16(in.b) && is_bf16(in.c) && std::ranges::all_of(others, is_bf16) && even &&
         uses_tiles(bf16_path());
}

}  // namespace

void ssd_scan_forward(const ScanOperands& in, const ScanSettings& settings, View carried, View states, View y) {
  const Buffer counted = dry_run_scratch(in.x.device, HWY_STATIC_DISPATCH(scan_scratch)(in, settings));
  const auto run = [&](const View& x, const View& b, const View& c, const View& out) {
    SPANTRAIN_VECTORISED(in.x.device, scan_forward, ScanOperands{x, b, c, reading(in.dt), in.dt_bias, in.a_log, in.d},
                         settings, carried, states, out);
  };
  if (scans_in_bf16(in, settings, {y})) return run(in.x, in.b, in.c, y);
  run(reading(in.x), reading(in.b), reading(in.c), writing(y));
}

void ssd_scan_backward(const ScanOperands& in, const ScanSettings& settings, View states, View d_y, View d_states,
                       const ScanOperands& gradients, View d_carried) {
  const Buffer counted = dry_run_scratch(in.x.device, HWY_STATIC_DISPATCH(scan_scratch)(in, settings));
  const auto run = [&](const View& x, const View& b, const View& c, const View& d_out, const View& d_x, const View& d_b,
                       const View& d_c) {
    SPANTRAIN_VECTORISED(
        in.x.device, scan_backward, ScanOperands{x, b, c, reading(in.dt), in.dt_bias, in.a_log, in.d}, settings, states,
        d_out, d_states,
        ScanOperands{d_x, d_b, d_c, writing(gradients.dt), gradients.dt_bias, gradients.a_log, gradients.d}, d_carried);
  };
  if (scans_in_bf16(in, settings, {d_y, gradients.x, gradients.b, gradients.c}))
    return run(in.x, in.b, in.c, d_y, gradients.x, gradients.b, gradients.c);
  run(reading(in.x), reading(in.b), reading(in.c), reading(d_y), writing(gradients.x), writing(gradients.b),
      writing(gradients.c));
}

}  // namespace spantrain::kernels::cpu
#endif
