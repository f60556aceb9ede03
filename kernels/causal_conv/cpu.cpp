#include "kernels/causal_conv/causal_conv.h"

#include <vector>

#include "kernels/chunks.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/causal_conv/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"
#include "kernels/cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace {

// A task is a block of rows and channels. It first copies its inputs into a padded tile, after which no loop has an
// edge to mind, and works on kRowGroup rows of one vector of channels at a time. x, y and their
// gradients have the type T.
constexpr Index kBlockRows = 128;
constexpr Index kBlockChannels = 256;
constexpr Index kRowGroup = 8;
constexpr Index kTapGroup = 4;

template <class T>
class Convolution {
 public:
  Convolution(const ConvInputs& in, Rows<T> x, const View& history)
      : taps_(in.weight.columns),
        channels_(in.x.columns),
        x_(x),
        history_(history.empty() ? Rows<float>{} : history.as<float>()),
        chunks_(cut_into_chunks(in.starts, in.x.rows, kBlockRows)),
        parts_(partition_rows(std::ssize(chunks_), kBlockRows * channels_)),
        filter_(taps_ + 1, channels_) {
    for (Index k = 0; k <= taps_; ++k) filter_.cleared(k);
    transpose(channels_, taps_, in.weight.as<float>(), filter_.rows());
    if (!in.bias.empty()) std::copy_n(in.bias.as<float>().data, channels_, filter_[taps_]);
  }

  void forward(Rows<T> y) const {
    const WorkerTiles tiles(tile_rows(), std::min(channels_, kBlockChannels));
    for_each_block([&](Index, const Chunk& chunk, Range channels, int worker) HWY_ATTR {
      const Rows<float> x = tiles[worker];
      const Rows<T> out = y.from(chunk.rows.begin, channels.begin);
      gather(chunk, chunk.rows.size(), channels, x);
      slide(filter(channels), x, chunk.rows.size(), channels.size(), out,
            [out, bias = filter(channels)[taps_]](Index row, Index i, auto lanes, Floats sum) HWY_ATTR {
              sum += load(bias + i);
              store_floats(lanes, sum * sigmoid(sum), out[row] + i);
            });
    });
  }

  void backward(Rows<const T> d_y, Rows<T> d_x, Rows<float> d_weight, float* d_bias) const {
    const WorkerTiles tiles(2 * tile_rows(), std::min(channels_, kBlockChannels));
    const Scratch<> partial(parts_.size() * (taps_ + 1), channels_);
    std::fill(partial[0], partial[parts_.size() * (taps_ + 1)], 0.0F);
    for_each_block([&](Index part, const Chunk& chunk, Range channels, int worker) HWY_ATTR {
      const Rows<float> x = tiles[worker];
      const Rows<float> d_sum = x.from(tile_rows());
      const Rows<const T> d_out = d_y.from(chunk.rows.begin, channels.begin);
      const Rows<T> d_in = d_x.from(chunk.rows.begin, channels.begin);
      // An input also feeds the K - 1 rows after it, which may be the next block's.
      const Index fed = std::min(chunk.rows.end + taps_ - 1, chunk.sequence.end) - chunk.rows.begin;
      gather(chunk, fed, channels, x);
      slide(filter(channels), x, fed, channels.size(), d_out,
            [d_out, d_sum, bias = filter(channels)[taps_]](Index row, Index i, auto lanes, Floats sum) HWY_ATTR {
              sum += load(bias + i);
              store(load_floats(lanes, d_out[row] + i) * silu_slope(sum, sigmoid(sum)), d_sum[row] + i);
            });
      std::fill(d_sum[fed], d_sum[chunk.rows.size() + taps_ + kRowGroup], 0.0F);

      const Rows<const float> reversed{filter(channels)[taps_ - 1], -filter(channels).stride};
      slide(reversed, d_sum, chunk.rows.size(), channels.size(), d_in,
            [d_in](Index row, Index i, auto lanes, Floats sum) HWY_ATTR { store_floats(lanes, sum, d_in[row] + i); });
      add_filter_gradient(x, d_sum, chunk.rows.size(), channels.size(),
                          partial.rows().from(part * (taps_ + 1), channels.begin));
    });

    if (parts_.size() == 0) return;
    for (Index row = taps_ + 1; row < parts_.size() * (taps_ + 1); ++row) {
      add_scaled(1, partial[row], partial[row % (taps_ + 1)], channels_);
    }
    for (Index channel = 0; channel < channels_; ++channel) {
      for (Index k = 0; k < taps_; ++k) d_weight[channel][k] += partial[k][channel];
    }
    if (d_bias != nullptr) add_scaled(1, partial[taps_], d_bias, channels_);
  }

  // Copies some channels of row `row` of x, which may lie before its sequence. `to` may be an earlier row of the
  // history.
  HWY_INLINE void copy_input(Index row, Range sequence, Range channels, float* to) const {
    if (row >= sequence.begin) {
      prefetch(x_[row + kRowsAhead] + channels.begin, channels.size());
      convert_row(x_[row] + channels.begin, to, channels.size());
    } else if (history_.data != nullptr) {
      convert_row(history_[row - sequence.begin + taps_ - 1] + channels.begin, to, channels.size());
    } else {
      std::fill_n(to, channels.size(), 0.0F);
    }
  }

 private:
  Index tile_rows() const { return kBlockRows + 2 * taps_ + kRowGroup; }
  // A row for each tap, then the bias.
  Rows<const float> filter(Range channels) const { return filter_.rows().from(0, channels.begin); }

  // Calls body(part, chunk, channels, worker).
  template <class Body>
  void for_each_block(const Body& body) const {
    const Index bands = ceil_div(channels_, kBlockChannels);
    parallel_for(parts_.size() * bands, [&](Index task, int worker) {
      const Index part = task / bands;
      const Range channels{task % bands * kBlockChannels, std::min((task % bands + 1) * kBlockChannels, channels_)};
      for (Index i = parts_[part].begin; i < parts_[part].end; ++i) body(part, chunks_[i], channels, worker);
    });
  }

  // The K - 1 rows before the chunk, `count` rows from its start, then zeros.
  void gather(const Chunk& chunk, Index count, Range channels, Rows<float> tile) const {
    const Index filled = count + taps_ - 1;
    for (Index i = 0; i < filled; ++i) {
      store(zeros(), tile[i] + (channels.size() - 1) / kLanes * kLanes);
      copy_input(chunk.rows.begin - (taps_ - 1) + i, chunk.sequence, channels, tile[i]);
    }
    std::fill(tile[filled], tile[filled + kRowGroup], 0.0F);
  }

  // Hands sum_k weights[k] tile[row + k] to take(row, i, lanes, sum), which will touch those rows of `touched`.
  template <class Take>
  HWY_INLINE void slide(Rows<const float> weights, Rows<const float> tile, Index rows, Index width,
                        Rows<const T> touched, const Take& take) const {
    for (Index first = 0; first < rows; first += kRowGroup) {
      for_each_vector(width, [=, taps = taps_](Index i, auto lanes) HWY_ATTR {
        Floats sums[kRowGroup];
#pragma GCC unroll 8
        for (Floats& sum : sums) sum = zeros();
        for (Index k = 0; k < taps; ++k) {
          const Floats weight = load(weights[k] + i);
#pragma GCC unroll 8
          for (Index r = 0; r < kRowGroup; ++r) sums[r] = hn::MulAdd(weight, load(tile[first + k + r] + i), sums[r]);
        }
#pragma GCC unroll 8
        for (Index r = 0; r < kRowGroup; ++r) {
          prefetch(touched[first + r + kRowGroup] + i, 1);
          if (first + r < rows) take(first + r, i, lanes, sums[r]);
        }
      });
    }
  }

  // d_filter[k] += sum_row d_sum[row] x[row + k], kTapGroup taps at a time, and the bias's likewise.
  void add_filter_gradient(Rows<const float> x, Rows<const float> d_sum, Index rows, Index width,
                           Rows<float> d_filter) const {
    for (Index i = 0; i < width; i += kLanes) {
      for (Index first = 0; first < taps_; first += kTapGroup) {
        Floats sums[kTapGroup] = {zeros(), zeros(), zeros(), zeros()};
        Floats plain = zeros();
        for (Index row = 0; row < rows; ++row) {
          const Floats gradient = load(d_sum[row] + i);
          plain += gradient;
#pragma GCC unroll 4
          for (Index k = 0; k < kTapGroup; ++k) sums[k] = hn::MulAdd(gradient, load(x[row + first + k] + i), sums[k]);
        }
#pragma GCC unroll 4
        for (Index k = 0; k < kTapGroup; ++k) {
          if (first + k < taps_) store(sums[k] + load(d_filter[first + k] + i), d_filter[first + k] + i);
        }
        if (first == 0) store(plain + load(d_filter[taps_] + i), d_filter[taps_] + i);
      }
    }
  }

  Index taps_;
  Index channels_;
  Rows<const T> x_;
  Rows<const float> history_;
  std::vector<Chunk> chunks_;
  Partition parts_;
  Scratch<> filter_;
};

}  // namespace

void conv_forward(const ConvInputs& in, View history, View y) {
  with_rows(in.x, [&](auto x) HWY_ATTR {
    const Convolution convolution(in, x, history);
    convolution.forward(rows_like(x, y));
    for (Index k = 0; k < history.rows; ++k)
      convolution.copy_input(y.rows - history.rows + k, {0, y.rows}, {0, y.columns}, history.as<float>()[k]);
  });
}

void conv_backward(const ConvInputs& in, View d_y, View d_x, View d_weight, View d_bias) {
  with_rows(in.x, [&](auto x) HWY_ATTR {
    Convolution(in, x, {}).backward(rows_like(x, d_y), rows_like(x, d_x), d_weight.as<float>(),
                                    in.bias.empty() ? nullptr : d_bias.as<float>().data);
  });
}

// In floats.
Index conv_gradient_scratch(const ConvInputs& in) {
  return WorkerTiles::floats(2 * (kBlockRows + 2 * in.weight.columns + kRowGroup),
                             std::min(in.x.columns, kBlockChannels));
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(conv_forward);
HWY_EXPORT(conv_backward);

void causal_conv_forward(const ConvInputs& in, View history, View y) {
  SPANTRAIN_VECTORISED(y.device, conv_forward, in, history, y);
}

void causal_conv_backward(const ConvInputs& in, View d_y, View d_x, View d_weight, View d_bias) {
  const Buffer counted = dry_run_scratch(d_y.device, HWY_STATIC_DISPATCH(conv_gradient_scratch)(in));
  SPANTRAIN_VECTORISED(d_y.device, conv_backward, in, d_y, d_x, d_weight, d_bias);
}

}  // namespace spantrain::kernels::cpu
#endif
