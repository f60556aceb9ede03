#include "kernels/log_space.h"
#include "kernels/merge_attention/merge_attention.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/merge_attention/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

void merge_rows(View other_out, View other_lse, View out, View lse) {
  const auto others = other_out.as<float>();
  const auto outputs = out.as<float>();
  const auto other_logs = other_lse.as<float>();
  const auto logs = lse.as<float>();
  parallel_rows(lse.rows, out.columns + 64, [&](Index row) HWY_ATTR {
    const float terms[] = {*logs[row], *other_logs[row]};
    if (terms[1] == kLogOfZero) return;
    const LogSum both(2, [&](Index i) { return terms[i]; });
    *logs[row] = both.log();
    set_scaled(both.share(terms[0]), outputs[row], outputs[row], out.columns);
    add_scaled(both.share(terms[1]), others[row], outputs[row], out.columns);
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(merge_rows);

void merge_attention(View other_out, View other_lse, View out, View lse) {
  SPANTRAIN_VECTORISED(lse.device, merge_rows, reading(other_out), other_lse, adding_to(out), lse);
}

}  // namespace spantrain::kernels::cpu
#endif
