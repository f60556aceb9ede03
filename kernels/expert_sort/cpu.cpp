#include <algorithm>
#include <numeric>
#include <vector>

#include "kernels/expert_sort/expert_sort.h"

namespace spantrain::kernels::cpu {

void expert_sort(View experts, const SortedChoices& sorted) {
  if (KernelCall::in_dry_run()) return;
  const auto chosen = experts.as<Index>();
  const auto tokens = sorted.tokens.as<Index>();
  const auto places = sorted.places.as<Index>();
  Index* loads = sorted.loads.as<Index>().data;
  std::fill_n(loads, sorted.loads.columns, 0);
  for (Index row = 0; row < experts.rows; ++row) {
    for (Index j = 0; j < experts.columns; ++j) ++loads[chosen[row][j]];
  }
  std::vector<Index> next(sorted.loads.columns);
  std::exclusive_scan(loads, loads + next.size(), next.begin(), Index{0});
  for (Index row = 0; row < experts.rows; ++row) {
    for (Index j = 0; j < experts.columns; ++j) {
      places[row][j] = next[chosen[row][j]]++;
      *tokens[places[row][j]] = row;
    }
  }
}

}  // namespace spantrain::kernels::cpu
