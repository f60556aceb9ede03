// The emulator's warp instructions, against descriptions that owe nothing to it or to our kernels.
#include <array>
#include <numeric>
#include <set>

#include "kernels/cuda/ptx.cuh"
#include "tests/cuda/emulator/test_rig.h"

namespace spantrain::testing {
namespace {

using kernels::cuda::kWholeWarp;
using kernels::cuda::lane;

// A layout of CUTLASS's CuTe, from (thread, value) to an offset. Each number is split over its modes, the first
// fastest.
struct CuteLayout {
  struct Mode {
    int size;
    int stride;
  };
  std::vector<Mode> thread;
  std::vector<Mode> value;

  static int offset(const std::vector<Mode>& modes, int number) {
    int sum = 0;
    for (const Mode& mode : modes) {
      sum += number % mode.size * mode.stride;
      number /= mode.size;
    }
    return sum;
  }

  int operator()(int of_thread, int of_value) const { return offset(thread, of_thread) + offset(value, of_value); }

  // Each lane's values, one lane after another.
  std::vector<float> fragments(const std::vector<float>& matrix) const {
    const int each = static_cast<int>(matrix.size()) / 32;
    std::vector<float> values(matrix.size());
    for (int i = 0; i < 32 * each; ++i) values[i] = matrix[(*this)(i / each, i % each)];
    return values;
  }
};

// Whole numbers that bf16 holds, all different, so that every sum is exact.
std::vector<float> distinct_numbers(int count, int step) {
  std::vector<float> numbers(count);
  for (int i = 0; i < count; ++i) numbers[i] = static_cast<float>(i * step % 256 - 128);
  return numbers;
}

TEST_CASE("mma has the fragments of CuTe's SM80_16x8x16_F32BF16BF16F32_TN") {
  // To offsets in A (m, k), B (n, k) and C (m, n), the first index fastest.
  const CuteLayout a_layout{{{4, 32}, {8, 1}}, {{2, 16}, {2, 8}, {2, 128}}};
  const CuteLayout b_layout{{{4, 16}, {8, 1}}, {{2, 8}, {2, 64}}};
  const CuteLayout c_layout{{{4, 32}, {8, 1}}, {{2, 16}, {2, 8}}};
  const std::vector<float> a = distinct_numbers(16 * 16, 37);
  const std::vector<float> b = distinct_numbers(8 * 16, 101);
  std::vector<float> c = distinct_numbers(16 * 8, 59);

  const float* all_a = uploaded(a_layout.fragments(a));
  const float* all_b = uploaded(b_layout.fragments(b));
  const float* all_c = uploaded(c_layout.fragments(c));
  const auto multiply = [=] {
    const auto results = of_each_thread({}, [=] {
      const auto pair = [](const float* values, int i) {
        return kernels::cuda::ptx::pack_bf16(values[i], values[i + 1]);
      };
      const float* own_a = all_a + 8 * lane();
      const float* own_b = all_b + 4 * lane();
      const std::uint32_t pairs[4] = {pair(own_a, 0), pair(own_a, 2), pair(own_a, 4), pair(own_a, 6)};
      float sums[4];
      std::copy_n(all_c + 4 * lane(), 4, sums);
      kernels::cuda::ptx::mma(sums, pairs, pair(own_b, 0), pair(own_b, 2));
      return std::to_array(sums);
    });
    std::vector<float> values;
    for (const auto& sums : results) values.insert(values.end(), sums.begin(), sums.end());
    return values;
  };

  for (int i = 0; i < 16 * 8 * 16; ++i) {
    const int m = i % 16;
    const int n = i / 16 % 8;
    const int k = i / 128;
    c[m + 16 * n] += a[m + 16 * k] * b[n + 8 * k];
  }
  CHECK(multiply() == c_layout.fragments(c));
  emulator::set_wrong(true);
  CHECK(multiply() != c_layout.fragments(c));
  emulator::set_wrong(false);
}

TEST_CASE("ldmatrix has the fragments of CuTe's SM75_U32x4_LDSM_N and SM75_U16x8_LDSM_T") {
  // From a lane and a bit of its registers to a bit of the rows, of which lane l names bits 128 l and on.
  const CuteLayout plain{{{32, 32}}, {{32, 1}, {4, 1024}}};
  const CuteLayout transposed{{{4, 256}, {8, 16}}, {{16, 1}, {2, 128}, {4, 1024}}};
  for (const bool transpose : {false, true}) {
    const auto loaded = of_each_thread({.shared_bytes = 512}, [=] {
      std::uint16_t* row = shared_array<std::uint16_t>() + lane() * 5 % 32 * 8;  // rows may lie anywhere
      std::iota(row, row + 8, lane() * 8);
      __syncwarp();
      std::uint32_t pairs[4];
      transpose ? kernels::cuda::ptx::load_matrices_transposed(pairs, row)
                : kernels::cuda::ptx::load_matrices(pairs, row);
      return std::bit_cast<std::array<std::uint16_t, 8>>(pairs);
    });
    for (int i = 0; i < 32 * 8; ++i)
      CHECK(loaded[i / 8][i % 8] == (transpose ? transposed : plain)(i / 8, i % 8 * 16) / 16);
  }
}

TEST_CASE("bf16 is rounded to the nearest even, and denormals are flushed") {
  using kernels::cuda::ptx::pack_bf16;
  CHECK(pack_bf16(1 + 0x1p-8F, 1 + 0x3p-8F) == 0x3f823f80);
  CHECK(pack_bf16(__uint_as_float(0x7f800001), -0x1.fffffep127F) == 0xff807fff);
  const float* tiny = uploaded<float>({0x1p-126F});
  CHECK(of_each_thread({.threads = 1}, [=] { return __float_as_uint(*tiny / 2); })[0] == 0);
}

// `body` runs in two warps, and `wanted` on the host, for each lane.
template <class Body, class Wanted>
void check_lanes(const Body& body, const Wanted& wanted) {
  const auto results = of_each_thread({.threads = 64}, body);
  for (int thread = 0; thread < 64; ++thread) CHECK(results[thread] == wanted(thread % 32));
}

TEST_CASE("shuffles, votes and reductions") {
  check_lanes([] { return __shfl_sync(kWholeWarp, lane(), 11, 8); }, [](int l) { return l / 8 * 8 + 3; });
  check_lanes([] { return __shfl_up_sync(kWholeWarp, lane(), 3, 16); }, [](int l) { return l % 16 < 3 ? l : l - 3; });
  check_lanes([] { return __shfl_down_sync(kWholeWarp, lane() / 3.0, 5); },
              [](int l) { return (l < 27 ? l + 5 : l) / 3.0; });
  // A lane may read an earlier group, but not a later one.
  check_lanes([] { return __shfl_xor_sync(kWholeWarp, lane(), 9, 8); }, [](int l) { return (l & 8) != 0 ? l ^ 9 : l; });
  check_lanes([] { return __ballot_sync(kWholeWarp, lane() & 2); }, [](int) { return 0xccccccccU; });
  check_lanes([] { return __any_sync(kWholeWarp, lane() == 7) + 2 * __all_sync(kWholeWarp, lane()); },
              [](int) { return 1; });
  check_lanes([] { return __match_any_sync(kWholeWarp, lane() / 4); }, [](int l) { return 0xfU << (l / 4 * 4); });
  check_lanes([] { return __reduce_add_sync(kWholeWarp, lane()); }, [](int) { return 496; });
  check_lanes([] { return __reduce_min_sync(kWholeWarp, lane() - 4); }, [](int) { return -4; });
  check_lanes([] { return __reduce_max_sync(kWholeWarp, lane() - 4); }, [](int) { return 27; });
}

TEST_CASE("the seed decides the order of blocks, warps and lanes") {
  const auto order = [](std::uint64_t seed, const Shape& shape) {
    int* counter = uploaded<int>({0});
    emulator::set_seed(seed);
    return of_each_thread(shape, [=] { return atomicAdd(counter, 1); });
  };
  for (const Shape& shape : {Shape{.blocks = 9, .threads = 1}, Shape{.threads = 21}, Shape{.threads = 1024}}) {
    const std::vector<int> turns = order(1, shape);
    CHECK(std::set(turns.begin(), turns.end()).size() == turns.size());
    CHECK(turns == order(1, shape));
    CHECK(turns != order(2, shape));
  }
  CHECK(order(1, {.threads = 1024})[0] / 32 != order(2, {.threads = 1024})[0] / 32);
}

}  // namespace
}  // namespace spantrain::testing
