#include "kernels/selftest/selftest.h"

#include <algorithm>

#include "kernels/selftest/comparison.h"

namespace spantrain::selftest {

Sizes odd_sizes() {
  return {.name = "odd sizes",
          .hidden = 37,
          .vocabulary = 301,
          .products = {{37, 53}},
          .adapter_rank = 3,
          .mamba = MambaSizes{.heads = 6, .head_dim = 5, .state_size = 7, .groups = 2, .taps = 3},
          .attention = AttentionSizes{.heads = 3, .kv_heads = 1, .head_dim = 11, .top_k = 3},
          .experts = ExpertSizes{15, 3, {.groups = 3, .top_groups = 2, .normalise = false}, {37, 19}}};
}

std::vector<Sizes> standard_sizes() {
  return {odd_sizes(),
          {.name = "Nemotron-3-Nano's sizes",
           .hidden = 2688,
           .vocabulary = 131072,
           .products = {{2688, 10304}, {4096, 2688}},
           .adapter_rank = 16,
           .mamba = MambaSizes{.heads = 64, .head_dim = 64, .state_size = 128, .groups = 8, .taps = 4},
           .attention = AttentionSizes{.heads = 32, .kv_heads = 2, .head_dim = 128, .top_k = 2},
           .experts = ExpertSizes{128, 6, {.scale = 2.5F}, {2688, 1856}}},
          {.name = "scan heads of 80 and attention heads of 64",
           .hidden = 512,
           .vocabulary = 1024,
           .mamba = MambaSizes{.heads = 4, .head_dim = 80, .state_size = 128, .groups = 2, .taps = 4},
           .attention = AttentionSizes{.heads = 10, .kv_heads = 2, .head_dim = 64, .top_k = 2}}};
}

std::vector<Finding> compare_kernels(Device gpu, std::span<const Sizes> all_sizes, std::span<const DType> precisions) {
  std::vector<Finding> findings;
  for (const DType precision : precisions) {
    for (const Sizes& sizes : all_sizes) {
      Comparison on(gpu, precision, sizes.name, findings);
      compare_row_kernels(on, sizes);
      compare_products(on, sizes);
      if (sizes.mamba) compare_mamba(on, *sizes.mamba);
      if (sizes.attention) compare_attention(on, *sizes.attention);
      if (sizes.attention) compare_pooled_search(on, *sizes.attention);
      if (sizes.experts) compare_experts(on, *sizes.experts);
      if (sizes.attention) compare_rotary(on, *sizes.attention);
      compare_bias_and_swiglu(on, on.draw(kSampleRows, sizes.hidden, precision));
    }
  }
  std::ranges::stable_sort(findings, {}, &Finding::kernel);
  return findings;
}

}  // namespace spantrain::selftest
