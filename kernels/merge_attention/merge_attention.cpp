#include "kernels/merge_attention/merge_attention.h"

#include "kernels/profile.h"

namespace spantrain::kernels {

void merge_attention(View other_out, View other_lse, View out, View lse) {
  for (const View& view : {lse, other_lse}) expect_shape(view, lse.rows, 1, "merge_attention: lse");
  for (const View& view : {out, other_out}) expect_shape(view, lse.rows, out.columns, "merge_attention: out");
  count_bytes({other_out, out, out});
  SPANTRAIN_DISPATCH(lse.device, merge_attention, other_out, other_lse, out, lse);
}

}  // namespace spantrain::kernels
