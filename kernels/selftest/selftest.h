// Compares a GPU's kernels with the CPU's. Each kernel gets the same inputs on both, and runs twice on the GPU.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "kernels/expert_choice/expert_choice.h"

namespace spantrain::selftest {

struct Product {
  Index in;
  Index out;
};

struct MambaSizes {
  Index heads;
  Index head_dim;
  Index state_size;
  Index groups;
  Index taps;
};

struct AttentionSizes {
  Index heads;
  Index kv_heads;
  Index head_dim;
  Index top_k;  // 0 for dense attention only
};

struct ExpertSizes {
  Index experts;
  Index top_k;
  kernels::ExpertChoice choice;
  Product up;
};

// A model's widths. Whatever only repeats work (the vocabulary, a weight's rows, groups of heads) is reduced.
struct Sizes {
  std::string name;
  Index hidden;
  Index vocabulary;
  std::vector<Product> products{};
  Index adapter_rank = 0;
  std::optional<MambaSizes> mamba{};
  std::optional<AttentionSizes> attention{};
  std::optional<ExpertSizes> experts{};
};

// Small sizes that are not multiples of a tile or a vector.
Sizes odd_sizes();
// odd_sizes() and Nemotron's sizes: together they reach every kernel and every tensor-core path.
std::vector<Sizes> standard_sizes();

// Of all results of a kernel in one precision, the one that came nearest to its tolerance, or went farthest past it.
struct Finding {
  std::string kernel;
  DType precision;
  std::string sizes;
  double error;  // the largest difference, over the largest magnitude; of indices, the share that differ
  double limit;
  bool repeats;  // whether the two GPU runs always gave the same bits

  bool passed() const { return error <= limit && repeats; }
};

// In the order of the kernels' names.
std::vector<Finding> compare_kernels(Device gpu, std::span<const Sizes> all_sizes, std::span<const DType> precisions);

// Collective: whether the ranks' devices give the right sums. The first call also connects them.
bool collectives_are_sound(Device device);

}  // namespace spantrain::selftest
