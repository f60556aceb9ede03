#include "kernels/log_space.h"
#include "kernels/merge_attention/merge_attention.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/merge_attention/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/bf16-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

void merge_rows(View other_out, View other_lse, View out, View lse) {
  const auto other_logs = other_lse.as<float>();
  const auto logs = lse.as<float>();
  with_rows(other_out, out, [&](auto others, auto outputs) HWY_ATTR {
    parallel_rows(lse.rows, out.columns + 64, [&](Index row) HWY_ATTR {
      const float terms[] = {*logs[row], *other_logs[row]};
      if (terms[1] == kLogOfZero) return;
      const LogSum both(2, [&](Index i) { return terms[i]; });
      *logs[row] = both.log();
      for_each_vector(out.columns, [own_share = both.share(terms[0]), other_share = both.share(terms[1]),
                                    other = others[row], own = outputs[row]](Index i, auto lanes) HWY_ATTR {
        const Floats kept = splat(own_share) * load_floats(lanes, own + i);
        store_floats(lanes, hn::MulAdd(splat(other_share), load_floats(lanes, other + i), kept), own + i);
      });
    });
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(merge_rows);

void merge_attention(View other_out, View other_lse, View out, View lse) {
  SPANTRAIN_VECTORISED(lse.device, merge_rows, other_out, other_lse, out, lse);
}

}  // namespace spantrain::kernels::cpu
#endif
