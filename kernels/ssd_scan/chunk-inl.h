// What one chunk of the scan does to one head: how far each token decays, and how tokens mix inside the chunk.
#if defined(SPANTRAIN_SCAN_CHUNK_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SPANTRAIN_SCAN_CHUNK_INL_H
#undef SPANTRAIN_SCAN_CHUNK_INL_H
#else
#define SPANTRAIN_SCAN_CHUNK_INL_H
#endif

#include <cmath>
#include <vector>

#include "kernels/chunks.h"
#include "kernels/ssd_scan/products-inl.h"
#include "kernels/ssd_scan/ssd_scan.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

constexpr Index kLongestChunk = scan_chunk_length(std::numeric_limits<Index>::max());
// Products with a triangular matrix go in bands of rows, which skip most of its zeros.
constexpr Index kBand = 16;

// The inputs that are always fp32, with the sizes and the chunks.
struct Scan {
  Scan(const ScanOperands& in, const ScanSettings& scan_settings)
      : dt(in.dt.as<float>()),
        dt_bias(in.dt_bias.as<float>().data),
        a_log(in.a_log.as<float>().data),
        d(in.d.as<float>().data),
        settings(scan_settings),
        heads(in.dt.columns),
        group_heads(heads / settings.groups),
        head_dim(in.x.columns / heads),
        state_size(in.b.columns / settings.groups),
        chunk_length(scan_chunk_length(state_size)),
        chunks(cut_into_chunks(settings.starts, in.x.rows, chunk_length)) {}

  // One head's [N, P] in a row of states.
  Rows<float> state(float* all_heads, Index head) const { return {all_heads + head * state_size * head_dim, head_dim}; }

  // Calls body(chunk, group, worker) for every pair.
  template <class Body>
  void for_each_block(const Body& body) const {
    const Partition parts(std::ssize(chunks) * settings.groups, 1);
    parallel_for(parts.size(), [&](Index part, int worker) {
      const Range blocks = parts[part];
      for (Index i = blocks.begin; i < blocks.end; ++i) body(i / settings.groups, i % settings.groups, worker);
    });
  }

  Rows<const float> dt;
  const float *dt_bias, *a_log, *d;
  ScanSettings settings;
  Index heads, group_heads, head_dim, state_size, chunk_length;
  std::vector<Chunk> chunks;
};

// log(1 + e^x) = max(x, 0) + 2 atanh(u), with u = e / (2 + e) <= 1/3 and e = exp(-|x|).
HWY_INLINE Floats softplus(Floats x) {
  const Floats e = exp(hn::Neg(hn::Abs(x)));
  const Floats u = e / (splat(2) + e);
  Floats series = splat(2.0F / 13);
#pragma GCC unroll 6
  for (const float term : {2.0F / 11, 2.0F / 9, 2.0F / 7, 2.0F / 5, 2.0F / 3, 2.0F}) {
    series = hn::MulAdd(series, u * u, splat(term));
  }
  return hn::MulAdd(series, u, hn::Max(zeros(), x));
}

// Each array has one value for each token, padded with zeros to a whole vector. Decays over several tokens are products
// of factors in [0, 1], never differences of summed exponents: those lose all precision, and their sign, when |A| is
// large.
struct Decays {
  Decays(const Scan& scan, Range rows, Index head) : count(rows.size()), rate(-std::exp(scan.a_log[head])) {
    for (Index t = 0; t < count; ++t) raw[t] = scan.dt[rows.begin + t][head] + scan.dt_bias[head];
    for (Index t = 0; t < count; t += kLanes) {
      const auto inside = hn::FirstN(kFloats, count - t);
      const Floats free = softplus(hn::IfThenElseZero(inside, load(raw + t)));
      const Floats clamped = hn::Min(splat(scan.settings.step_max), hn::Max(splat(scan.settings.step_min), free));
      store(hn::IfThenElseZero(inside, clamped), step + t);
      store(exp(clamped * splat(rate)), own + t);
      store(zeros(), from_start + t);
      store(zeros(), to_end + t);
    }
    float since = 1;
    float until = 1;
    for (Index t = 0; t < count; ++t) {
      from_start[t] = since *= own[t];
      to_end[count - 1 - t] = until;
      until *= own[count - 1 - t];
    }
    for (Index t = 0; t < count; t += kLanes) store(load(step + t) * load(to_end + t), into_state + t);
  }

  float whole() const { return from_start[count - 1]; }

  Index count;
  float rate;                          // A
  HWY_ALIGN float raw[kLongestChunk];  // dt + dt_bias
  HWY_ALIGN float step[kLongestChunk];
  HWY_ALIGN float own[kLongestChunk];         // exp(step A)
  HWY_ALIGN float from_start[kLongestChunk];  // own[0] ... own[t]
  HWY_ALIGN float to_end[kLongestChunk];      // own[t + 1] ... own[count - 1]
  HWY_ALIGN float into_state[kLongestChunk];  // step to_end
};

// Writes the lower bands of mixing[t][s] = (c[t] . b[s]) decay(s, t) step[s] + d [s = t], by which x[s] enters y[t].
// Passes each vector of decay(s, t) = own[s + 1] ... own[t] to visit(t, s, decay, on_diagonal).
template <class Visit>
HWY_INLINE void build_mixing(const Decays& decays, float d, Rows<const float> c_dot_b, Rows<float> mixing,
                             const Visit& visit) {
  for (Index s = 0; s < decays.count; s += kLanes) {
    for (Index t = s / kBand * kBand; t < s; ++t) store(zeros(), mixing[t] + s);
    const Floats step = load(decays.step + s);
    Floats distance = hn::Iota(kFloats, 0);
    Floats decay = zeros();
    for (Index t = s; t < decays.count; ++t, distance -= splat(1)) {
      const Floats on_diagonal = hn::IfThenElseZero(distance == zeros(), splat(1));
      decay = hn::MulAdd(decay, splat(decays.own[t]), on_diagonal);
      store(hn::MulAdd(decay * step, load(c_dot_b[t] + s), on_diagonal * splat(d)), mixing[t] + s);
      visit(t, s, decay, on_diagonal);
    }
  }
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
