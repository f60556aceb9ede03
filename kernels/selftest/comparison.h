// Helpers for the self-test's comparisons. The CPU's results are the next kernel's inputs on both devices, so errors do
// not add up, and a fault shows in the kernel that has it.
#pragma once

#include <deque>
#include <functional>

#include "core/random.h"
#include "kernels/memory.h"
#include "kernels/selftest/selftest.h"

// Compares one kernel on both devices. The arguments are evaluated again for each run.
#define SPANTRAIN_COMPARE(comparison, kernel, ...) (comparison).compare(#kernel, [&] { kernels::kernel(__VA_ARGS__); })

namespace spantrain::selftest {

// Several tiles and chunks, and a ragged end.
constexpr Index kSampleRows = 139;
// Large enough to show in a norm's result.
constexpr float kNormEpsilon = 0.01F;

// A matrix on the host. A default one stands for "none".
struct Operand {
  Index rows = 0;
  Index columns = 0;
  DType dtype = DType::fp32;
  std::vector<float> values{};   // unless it is int64
  std::vector<Index> indices{};  // if it is
};

// An operand filled with NaN or an invalid index, so that elements that a kernel fails to write are noticed.
Operand blank(Index rows, Index columns, DType dtype = DType::fp32);
inline Operand blank_like(const Operand& other) { return blank(other.rows, other.columns, other.dtype); }

// Limits `size` to about `most`, and keeps its remainder modulo any vector length.
constexpr Index cut_short(Index size, Index most) { return size <= most ? size : round_up(most, 64) + size % 64; }

class Comparison {
 public:
  Comparison(Device gpu, DType precision, std::string sizes, std::vector<Finding>& findings)
      : gpu_(gpu), precision_(precision), sizes_(std::move(sizes)), findings_(findings) {}

  DType precision() const { return precision_; }
  // The tolerance for a result whose factors the tensor cores round to bf16; nullopt in fp32.
  std::optional<double> tensor_core_limit() const;

  // Drawn uniformly from mean - reach to mean + reach.
  Operand draw(Index rows, Index columns, DType dtype = DType::fp32, double reach = 1, double mean = 0);
  Operand draw_like(const Operand& other) { return draw(other.rows, other.columns, other.dtype); }
  // Multiples of 1/8, which bf16 holds, and whose sums of products are exact in any order.
  Operand draw_eighths(Index rows, Index columns, DType dtype, double reach = 1, double mean = 0);
  Operand draw_indices(Index rows, Index columns, Index bound);
  Index below(Index bound) { return random_.below(bound); }
  std::vector<Index> permutation(Index count);

  // Runs `call` on each device, and leaves the CPU's results in their operands. See SPANTRAIN_COMPARE.
  void compare(const char* kernel, const std::function<void()>& call);

  // For use inside `call`: each returns a copy of the operand on the device being run. Without `limit`, a result has
  // its dtype's tolerance.
  View input(const Operand& operand);
  View output(Operand& operand, std::optional<double> limit = {});
  View updated(Operand& operand, std::optional<double> limit = {});

 private:
  struct Result {
    Operand* operand;
    View view;
    double limit;
  };

  View watch(Operand& operand, const View& view, std::optional<double> limit);
  std::vector<Operand> run(Device device, const std::function<void()>& call);
  void record(const Finding& finding);

  Device gpu_;
  DType precision_;
  std::string sizes_;
  std::vector<Finding>& findings_;
  Random random_{1, "selftest"};

  // Of the latest run.
  Device device_ = Device::cpu;
  std::deque<Buffer> buffers_;
  std::vector<Result> results_;
};

void compare_row_kernels(Comparison& on, const Sizes& sizes);
void compare_bias_and_swiglu(Comparison& on, const Operand& x);
void compare_rotary(Comparison& on, const AttentionSizes& sizes);
void compare_products(Comparison& on, const Sizes& sizes);
void compare_mamba(Comparison& on, const MambaSizes& sizes);
void compare_attention(Comparison& on, const AttentionSizes& sizes);
void compare_pooled_search(Comparison& on, const AttentionSizes& sizes);
void compare_experts(Comparison& on, const ExpertSizes& sizes);

}  // namespace spantrain::selftest
