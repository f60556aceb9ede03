#include <numeric>

#include "kernels/total/total.h"

namespace spantrain::kernels::cpu {

void total(View x, View parts) {
  if (KernelCall::in_dry_run()) return;
  const auto values = x.as<float>();
  double sum = 0;
  for (Index row = 0; row < x.rows; ++row) sum = std::accumulate(values[row], values[row] + x.columns, sum);
  split_total(sum, parts.as<float>().data);
}

}  // namespace spantrain::kernels::cpu
