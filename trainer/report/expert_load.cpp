#include "trainer/report/expert_load.h"

#include <algorithm>
#include <functional>
#include <numeric>

namespace spantrain::inline report {

void add_loads(ExpertLoads& sum, const ExpertLoads& part) {
  sum.resize(part.size());
  for (std::size_t layer = 0; layer < part.size(); ++layer) {
    sum[layer].resize(part[layer].size());
    std::ranges::transform(sum[layer], part[layer], sum[layer].begin(), std::plus());
  }
}

double largest_load(const ExpertLoads& loads) {
  double largest = 0;
  for (const std::vector<Index>& layer : loads) {
    const double total = std::accumulate(layer.begin(), layer.end(), 0.0);
    if (total > 0)
      largest = std::max(largest, static_cast<double>(std::ranges::max(layer) * std::ssize(layer)) / total);
  }
  return largest;
}

}  // namespace spantrain::inline report
