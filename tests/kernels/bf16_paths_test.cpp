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

// Our tiles on AVX512-BF16 and on AMX: the processor's instructions where it has them, and else their software version.
std::array<Bf16Path, 2> tile_paths() {
  return {can_run(Bf16Path::tiles) ? Bf16Path::tiles : Bf16Path::emulated,
          can_run(Bf16Path::amx) ? Bf16Path::amx : Bf16Path::emulated_amx};
}

// Holds the kernels to a path and a number of threads while it lives.
class OnPath {
 public:
  OnPath(Bf16Path path, int threads) {
    kernels::force_bf16_path(path);
    set_thread_count(threads);
  }
  ~OnPath() {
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
  for (const Bf16Path path :
       {Bf16Path::emulated, Bf16Path::tiles, Bf16Path::onednn, Bf16Path::amx, Bf16Path::emulated_amx}) {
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
      const OnPath tiles(tile_paths().front(), threads);
      return linear_results(x, weight, d_y);
    };
    CHECK(on(1) == on(5));
  }
}

TEST_CASE("each of a few rows has the bits that it would have alone" * doctest::skip(on_emulator())) {
  Random random(5, "few rows");
  const auto normal = [&] { return random.normal(); };
  for (const DType type : {DType::fp32, DType::bf16}) {
    const HostMatrix x(kernels::kFewRows, 333, type, normal);
    const HostMatrix weight(203, 333, type, normal);
    const auto product = [&](Range rows) {
      const HostMatrix y(rows.size(), 203, DType::fp32);
      kernels::linear_forward(View(x).slice_rows(rows), weight, y);
      return y.values();
    };
    on_every_machine([&](Device device) {
      std::vector<float> alone;
      for (Index row = 0; row < kernels::kFewRows && device == Device::cpu; ++row) {
        std::ranges::copy(product({row, row + 1}), std::back_inserter(alone));
        CHECK(product({0, row + 1}) == alone);
      }
    });
  }
}

// Two heads that share a KV head, each with a range that `ranges` gives for every row.
struct AttentionOnTiles {
  static constexpr Index kSize = 22;

  AttentionOnTiles(Random& random, Index rows, Index keys, DType type = DType::bf16)
      : q(rows, 2 * kSize, type, [&] { return random.normal(); }),
        k(keys, kSize, type, [&] { return random.normal(); }),
        v(keys, kSize, type, [&] { return random.normal(); }) {}

  // The outputs of these rows, in fp32.
  std::vector<float> outputs(Range rows, Bf16Path path, int threads) {
    const OnPath tiles(path, threads);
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
  for (const Bf16Path path : tile_paths()) {
    std::vector<float> one_by_one;
    for (Index row = 0; row < kRows; ++row)
      std::ranges::copy(attention.outputs({row, row + 1}, path, 1), std::back_inserter(one_by_one));
    CHECK_MESSAGE(one_by_one == attention.outputs({0, kRows}, path, 3), std::string(path_name(path)));
  }
}

TEST_CASE("a decoded token's keys are split alike for any number of threads" * doctest::skip(on_emulator())) {
  const Bf16Path path = tile_paths().front();
  for (const DType type : {DType::fp32, DType::bf16}) {
    Random random(4, "split");
    AttentionOnTiles attention(random, 2, 20001, type);
    attention.ranges = {3, 20001, 7, 7, 100, 700, 5000, 9001};
    const std::vector<float> unsplit = attention.outputs({0, 2}, path, 1);
    for (const Index row : {0, 1}) {
      const std::vector<float> split = attention.outputs({row, row + 1}, path, 1);
      CHECK(split == attention.outputs({row, row + 1}, path, 5));
      const auto wanted = std::span(unsplit).subspan(row * split.size(), split.size());
      CHECK_FALSE(std::ranges::equal(split, wanted));  // or nothing was split
      // In bf16, each side rounds its weights.
      const double allowed = (type == DType::bf16 ? 2 * reference::kBf16Rounding : 1e-5) * std::ranges::max(wanted);
      CHECK(std::ranges::equal(split, wanted, [&](float a, float b) { return std::abs(a - b) <= allowed; }));
    }
  }
}

}  // namespace
}  // namespace spantrain::testing
