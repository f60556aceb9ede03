#include "kernels/causal_conv/causal_conv.h"

#include <cstring>
#include <vector>

#include "kernels/cpu/chunks.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/causal_conv/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

namespace {

constexpr Index kChunkRows = 64;

// Calls body(k) for each tap.
template <Index kTaps, class Body>
HWY_INLINE HWY_FLATTEN void for_each_tap(Index taps, const Body& body) {
  if constexpr (kTaps > 0) {
#pragma GCC unroll 4
    for (Index k = 0; k < kTaps; ++k) body(k);
  } else {
    for (Index k = 0; k < taps; ++k) body(k);
  }
}

// The filter with its channels along rows, and the input as the filter meets it. kTaps is K where K is the usual 4,
// which lets the compiler unroll the taps, and else 0.
template <Index kTaps>
class Filter {
 public:
  Filter(const ConvInputs& in, const View& history)
      : taps_(in.weight.columns), x_(in.x.as<float>()), rows_(taps_ + 2, in.x.columns) {
    const auto weight = in.weight.as<float>();
    for (Index k = 0; k < taps_ + 2; ++k) rows_.cleared(k);
    for (Index channel = 0; channel < in.x.columns; ++channel) {
      for (Index k = 0; k < taps_; ++k) rows_[k][channel] = weight[channel][k];
    }
    if (!in.bias.empty()) std::copy_n(in.bias.as<float>().data, in.x.columns, rows_[taps_]);
    before_ = history.empty() ? Rows<float>{rows_[taps_ + 1], 0} : history.as<float>();
  }

  Index taps() const { return kTaps > 0 ? kTaps : taps_; }
  // The weights of each tap, then the bias.
  Rows<const float> weights() const { return rows_.rows(); }

  // What tap k meets when the filter ends on `row`.
  const float* input(Index row, Index k, Range sequence) const {
    const Index source = row - (taps() - 1) + k;
    return source >= sequence.begin ? x_[source] : before_[row - sequence.begin + k];
  }

 private:
  Index taps_;
  Rows<const float> x_;
  Scratch<> rows_;
  Rows<const float> before_;
};

// The inputs under the filter at one row.
template <Index kTaps>
struct Footprint {
  const float* inputs[kTaps > 0 ? kTaps : kMostConvTaps];
  Rows<const float> weights;
  Index any_taps;

  HWY_INLINE Footprint(const Filter<kTaps>& filter, Index row, Range sequence)
      : weights(filter.weights()), any_taps(filter.taps()) {
    for_each_tap<kTaps>(taps(), [&](Index k) { inputs[k] = filter.input(row, k, sequence); });
  }

  HWY_INLINE Index taps() const { return kTaps > 0 ? kTaps : any_taps; }

  template <class Lanes>
  HWY_INLINE Floats sum(Index i, Lanes lanes) const {
    Floats total = load(weights[taps()] + i);
    for_each_tap<kTaps>(
        taps(), [&](Index k) HWY_ATTR { total = hn::MulAdd(load(weights[k] + i), lanes.load(inputs[k] + i), total); });
    return total;
  }
};

template <Index kTaps>
void convolve(const ConvInputs& in, const View& history, const View& y) {
  const Filter<kTaps> filter(in, history);
  const auto out = y.as<float>();
  const std::vector<Chunk> chunks = cut_into_chunks(in.starts, y.rows, kChunkRows);
  const Partition parts = partition_rows(std::ssize(chunks), kChunkRows * y.columns);
  parallel_for(parts.size(), [&](Index part, int) HWY_ATTR {
    for (Index chunk = parts[part].begin; chunk < parts[part].end; ++chunk) {
      for (Index row = chunks[chunk].rows.begin; row < chunks[chunk].rows.end; ++row) {
        const Footprint<kTaps> under(filter, row, chunks[chunk].sequence);
        for_each_vector(y.columns, [&under, to = out[row]](Index i, auto lanes) HWY_ATTR {
          const Floats sum = under.sum(i, lanes);
          lanes.store(sum * sigmoid(sum), to + i);
        });
      }
    }
  });
  // Row k of the new history is what tap k would meet next.
  for (Index k = 0; k < history.rows; ++k) {
    std::memmove(history.as<float>()[k], filter.input(y.rows, k, {0, y.rows}), y.columns * sizeof(float));
  }
}

// d_sum is a ring of K rows: the gradient before the SiLU, which row t passes on to inputs t - (K - 1) to t. So a
// chunk runs K - 1 rows past its end. d_filter is laid out as the filter is.
template <Index kTaps>
HWY_INLINE void chunk_backward(const Filter<kTaps>& filter, const Chunk& chunk, Index width, Rows<const float> d_y,
                               Rows<float> d_sum, Rows<float> d_x, Rows<float> d_filter) {
  const Index taps = filter.taps();
  const Rows<const float> weights = filter.weights();
  for (Index row = chunk.rows.begin; row < chunk.rows.end + taps - 1; ++row) {
    float* newest = d_sum[row % taps];
    if (row < chunk.sequence.end) {
      const Footprint<kTaps> under(filter, row, chunk.sequence);
      for_each_vector(width, [&, own = row < chunk.rows.end, from = d_y[row]](Index i, auto lanes) HWY_ATTR {
        const Floats sum = under.sum(i, lanes);
        const Floats gradient = lanes.load(from + i) * silu_slope(sum, sigmoid(sum));
        store(gradient, newest + i);
        if (!own) return;
        for_each_tap<kTaps>(taps, [&](Index k) HWY_ATTR {
          store(hn::MulAdd(gradient, lanes.load(under.inputs[k] + i), load(d_filter[k] + i)), d_filter[k] + i);
        });
        store(gradient + load(d_filter[taps] + i), d_filter[taps] + i);
      });
    } else {
      std::fill_n(newest, round_up(width, kLanes), 0.0F);
    }

    if (row - (taps - 1) < chunk.rows.begin) continue;
    const float* later[kTaps > 0 ? kTaps : kMostConvTaps];
    for_each_tap<kTaps>(taps, [&](Index k) { later[k] = d_sum[(row - k) % taps]; });
    for_each_vector(width, [&, to = d_x[row - (taps - 1)]](Index i, auto lanes) HWY_ATTR {
      Floats total = zeros();
      for_each_tap<kTaps>(
          taps, [&](Index k) HWY_ATTR { total = hn::MulAdd(load(weights[k] + i), load(later[k] + i), total); });
      lanes.store(total, to + i);
    });
  }
}

template <Index kTaps>
void convolve_backward(const ConvInputs& in, const View& d_y, const View& d_x, const View& d_weight,
                       const View& d_bias) {
  const Filter<kTaps> filter(in, {});
  const Index taps = filter.taps();
  const Index width = d_y.columns;
  const auto d_out = d_y.as<float>();
  const auto d_in = d_x.as<float>();
  const std::vector<Chunk> chunks = cut_into_chunks(in.starts, d_y.rows, kChunkRows);
  const Partition parts = partition_rows(std::ssize(chunks), kChunkRows * width);
  const Index stride = round_up(width, kLanes);
  const Scratch<> partial(parts.size(), (taps + 1) * stride);
  const WorkerTiles rings(taps, width);
  parallel_for(parts.size(), [&](Index part, int worker) HWY_ATTR {
    const Rows<float> d_filter{partial.cleared(part), stride};
    for (Index chunk = parts[part].begin; chunk < parts[part].end; ++chunk) {
      chunk_backward(filter, chunks[chunk], width, d_out, rings[worker], d_in, d_filter);
    }
  });

  const Scratch<> total(1, (taps + 1) * stride);
  const Rows<float> d_filter{total.cleared(0), stride};
  partial.add_rows_to(d_filter.data);
  const auto d_w = d_weight.as<float>();
  for (Index channel = 0; channel < width; ++channel) {
    for (Index k = 0; k < taps; ++k) d_w[channel][k] += d_filter[k][channel];
  }
  if (!in.bias.empty()) add_scaled(1, d_filter[taps], d_bias.as<float>().data, width);
}

}  // namespace

void conv_forward(const ConvInputs& in, View history, View y) {
  (in.weight.columns == 4 ? convolve<4> : convolve<0>)(in, history, y);
}

void conv_backward(const ConvInputs& in, View d_y, View d_x, View d_weight, View d_bias) {
  (in.weight.columns == 4 ? convolve_backward<4> : convolve_backward<0>)(in, d_y, d_x, d_weight, d_bias);
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels {

HWY_EXPORT(conv_forward);
HWY_EXPORT(conv_backward);

namespace {

void check_shapes(const ConvInputs& in, std::initializer_list<View> like_x) {
  ensure(in.weight.columns >= 1 && in.weight.columns <= kMostConvTaps, "causal_conv: {} taps", in.weight.columns);
  expect_shape(in.weight, in.x.columns, in.weight.columns, "causal_conv: weight");
  if (!in.bias.empty()) expect_shape(in.bias, 1, in.x.columns, "causal_conv: bias");
  for (const View& view : like_x) expect_shape(view, in.x.rows, in.x.columns, "causal_conv");
}

}  // namespace

void causal_conv_forward(const ConvInputs& in, View history, View y) {
  check_shapes(in, {y});
  if (!history.empty()) {
    ensure(in.starts.size() == 2, "causal_conv: a history belongs to one sequence");
    expect_shape(history, in.weight.columns - 1, in.x.columns, "causal_conv: history");
  }
  SPANTRAIN_DISPATCH(y.device, conv_forward, in, history, y);
}

void causal_conv_backward(const ConvInputs& in, View d_y, View d_x, View d_weight, View d_bias) {
  check_shapes(in, {d_y, d_x});
  SPANTRAIN_DISPATCH(d_y.device, conv_backward, in, d_y, d_x, d_weight, d_bias);
}

}  // namespace spantrain::kernels
#endif
