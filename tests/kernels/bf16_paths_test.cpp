// The CPU's bf16 paths at sizes too large for a reference, and what they promise about bits.
#include <doctest/doctest.h>

#include "kernels/cpu/bf16_path.h"
#include "kernels/linear/linear.h"
#include "kernels/range_attention/range_attention.h"
#include "kernels/threads.h"
#include "tests/kernels/trial.h"

namespace spantrain::testing {
namespace {

using kernels::Bf16Path;

// A matrix on the CPU, whose elements come from `draw`.
class HostMatrix {
 public:
  HostMatrix(
      Index rows, Index columns, DType dtype, const std::function<double()>& draw = [] { return 0; })
      : buffer_(rows * columns * size_of(dtype), Device::cpu, Purpose::scratch),
        view_{buffer_.data(), rows, columns, columns, dtype} {
    std::vector<float> values(rows * columns);
    std::ranges::generate(values, draw);
    copy_to_device(values.data(), view_);
  }

  operator View() const { return view_; }
  std::vector<float> values() const { return download<float>(view_).cells; }

 private:
  Buffer buffer_;
  View view_;
};

// Holds the kernels to our tiles and a number of threads while it lives.
class OnTiles {
 public:
  explicit OnTiles(int threads) {
    kernels::force_bf16_path(can_run(Bf16Path::tiles) ? Bf16Path::tiles : Bf16Path::emulated);
    set_thread_count(threads);
  }
  ~OnTiles() {
    kernels::force_bf16_path({});
    set_thread_count(threads_before_);
  }

 private:
  int threads_before_ = thread_count();
};

// y, d_x and d_weight, one after the other.
std::vector<float> linear_results(const View& x, const View& weight, const View& d_y) {
  const HostMatrix y(d_y.rows, d_y.columns, DType::fp32);
  const HostMatrix d_x(x.rows, x.columns, DType::fp32, [] { return 1; });
  const HostMatrix d_weight(weight.rows, weight.columns, DType::fp32, [] { return 2; });
  kernels::linear_forward(x, weight, y);
  kernels::linear_backward_input(d_y, weight, d_x, true);
  kernels::linear_backward_weight(d_y, x, d_weight);
  std::vector<float> all = y.values();
  for (const HostMatrix* matrix : {&d_x, &d_weight}) std::ranges::copy(matrix->values(), std::back_inserter(all));
  return all;
}

// Several blocks of rows, several slabs of an even and of an odd depth, and the few rows of decoding.
constexpr std::array<Index, 3> kLongProducts[] = {{811, 38, 70}, {53, 2070, 19}, {50, 21, 2071}, {3, 333, 135}};

TEST_CASE("every bf16 path that the processor has passes the check at start-up" * doctest::skip(on_emulator())) {
  for (const Bf16Path path : {Bf16Path::emulated, Bf16Path::tiles, Bf16Path::onednn}) {
    if (can_run(path)) CHECK_MESSAGE(passes_check(path), std::string(path_name(path)));
  }
}

TEST_CASE("bf16 products of whole numbers equal the fp32 ones on every path" * doctest::skip(on_emulator())) {
  Random random(1, "whole numbers");
  const auto whole = [&] { return static_cast<double>(random.below(17) - 8); };
  for (const auto& [rows, in, out] : kLongProducts) {
    const HostMatrix x(rows, in, DType::bf16, whole);
    const HostMatrix weight(out, in, DType::bf16, whole);
    const HostMatrix d_y(rows, out, DType::bf16, whole);
    kernels::force_bf16_path(Bf16Path::widened);
    const std::vector<float> wanted = linear_results(x, weight, d_y);
    on_every_machine([&](Device device) {
      if (device == Device::cpu) CHECK(linear_results(x, weight, d_y) == wanted);
    });
  }
}

TEST_CASE("bf16 products on our tiles have the same bits on any number of threads" * doctest::skip(on_emulator())) {
  Random random(2, "threads");
  const auto normal = [&] { return random.normal(); };
  for (const auto& [rows, in, out] : kLongProducts) {
    const HostMatrix x(rows, in, DType::bf16, normal);
    const HostMatrix weight(out, in, DType::bf16, normal);
    const HostMatrix d_y(rows, out, DType::bf16, normal);
    const auto on = [&](int threads) {
      const OnTiles tiles(threads);
      return linear_results(x, weight, d_y);
    };
    CHECK(on(1) == on(5));
  }
}

// Two heads that share a KV head, each with a range that `ranges` gives for every row.
struct AttentionOnTiles {
  static constexpr Index kSize = 22;

  AttentionOnTiles(Random& random, Index rows, Index keys)
      : q(rows, 2 * kSize, DType::bf16, [&] { return random.normal(); }),
        k(keys, kSize, DType::bf16, [&] { return random.normal(); }),
        v(keys, kSize, DType::bf16, [&] { return random.normal(); }) {}

  // The outputs of these rows, in fp32.
  std::vector<float> outputs(Range rows, int threads) {
    const OnTiles tiles(threads);
    const HostMatrix out(rows.size(), 2 * kSize, DType::fp32);
    const HostMatrix lse(rows.size(), 2, DType::fp32);
    const View table{reinterpret_cast<std::byte*>(&ranges[4 * rows.begin]), rows.size(), 4, 4, DType::int64};
    kernels::range_attention_forward({View(q).slice_rows(rows), k, v, table, kSize}, out, lse);
    return out.values();
  }

  HostMatrix q, k, v;
  std::vector<Index> ranges;
};

TEST_CASE("a range has the same bits in any bf16 tile" * doctest::skip(on_emulator())) {
  constexpr Index kRows = 90;
  Random random(3, "tiles");
  AttentionOnTiles attention(random, kRows, 300);
  for (Index i = 0; i < 2 * kRows; ++i)
    attention.ranges.insert(attention.ranges.end(), {random.below(40), 300 - random.below(40)});
  std::vector<float> one_by_one;
  for (Index row = 0; row < kRows; ++row)
    std::ranges::copy(attention.outputs({row, row + 1}, 1), std::back_inserter(one_by_one));
  CHECK(one_by_one == attention.outputs({0, kRows}, 3));
}

TEST_CASE("a decoded token's keys are split alike for any number of threads" * doctest::skip(on_emulator())) {
  Random random(4, "split");
  AttentionOnTiles attention(random, 2, 20001);
  attention.ranges = {3, 20001, 7, 7, 100, 700, 5000, 9001};
  const std::vector<float> unsplit = attention.outputs({0, 2}, 1);
  for (const Index row : {0, 1}) {
    const std::vector<float> split = attention.outputs({row, row + 1}, 1);
    CHECK(split == attention.outputs({row, row + 1}, 5));
    const auto wanted = std::span(unsplit).subspan(row * split.size(), split.size());
    const double allowed = 2 * reference::kBf16Rounding * std::ranges::max(wanted);  // each side rounds its weights
    CHECK(std::ranges::equal(split, wanted, [&](float a, float b) { return std::abs(a - b) <= allowed; }));
  }
}

}  // namespace
}  // namespace spantrain::testing
