#include "kernels/cpu/bf16_path.h"

#include <hwy/targets.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cstdio>
#include <cstdlib>
#include <vector>

#include "kernels/linear/bf16_product.h"

namespace spantrain::kernels {
namespace {

constexpr std::array<std::string_view, 4> kBf16PathNames{"widened", "tiles", "emulated", "onednn"};

std::optional<Bf16Path> forced_bf16_path;

bool has_avx512_bf16() {
#if defined(__x86_64__)
  return (HWY_TARGETS & HWY_AVX3) != 0 && __builtin_cpu_supports("avx512bf16") != 0;
#else
  return false;
#endif
}

// The choice never depends on a timing, or two runs on one machine could round differently. AMD's cores do twice the
// work with AVX512-BF16 that they do with fp32. Intel's do not: their speed is in AMX.
Bf16Path fastest_bf16_path() {
  if (!has_avx512_bf16()) return Bf16Path::widened;
  if (onednn_has_amx()) return Bf16Path::onednn;
#if defined(__x86_64__)
  if (__builtin_cpu_is("amd")) return Bf16Path::tiles;
#endif
  return Bf16Path::widened;
}

Bf16Path wanted_bf16_path() {
  const char* name = std::getenv("SPANTRAIN_BF16");
  if (name == nullptr || *name == '\0') return fastest_bf16_path();
  const auto* found = std::ranges::find(kBf16PathNames, name);
  require(found != kBf16PathNames.end(), "SPANTRAIN_BF16={}: expected widened, tiles, emulated or onednn", name);
  const auto path = static_cast<Bf16Path>(found - kBf16PathNames.begin());
  require(can_run(path), "SPANTRAIN_BF16={}: this processor has no AVX512-BF16; unset the variable", name);
  return path;
}

Bf16Path checked_bf16_path() {
  const Bf16Path path = wanted_bf16_path();
  if (passes_check(path)) return path;
  fmt::print(stderr, "warning: the bf16 path '{}' gives wrong products here, so bf16 is computed in fp32\n",
             path_name(path));
  return Bf16Path::widened;
}

// A factor of whole numbers from -11 to 11. Their products and sums are exact in fp32, in any order.
class CheckFactor {
 public:
  CheckFactor(Index lines, Index depth, Depth layout) : lines_(lines), depth_(depth), layout_(layout) {
    for (Index i = 0; i < lines * depth; ++i)
      elements_.push_back(static_cast<Bf16>(std::bit_cast<std::uint32_t>(value(i)) >> 16));
  }

  float at(Index line, Index step) const {
    return value(layout_ == Depth::along_rows ? line * depth_ + step : step * lines_ + line);
  }

  Bf16Factor factor() {
    const Index columns = layout_ == Depth::along_rows ? depth_ : lines_;
    return {{reinterpret_cast<std::byte*>(elements_.data()), lines_ * depth_ / columns, columns, columns, DType::bf16},
            layout_};
  }

 private:
  static float value(Index i) { return static_cast<float>((i * i + i / 3) % 23 - 11); }

  Index lines_;
  Index depth_;
  Depth layout_;
  std::vector<Bf16> elements_;
};

bool multiplies_exactly(Bf16Path path, Index rows, Depth left_layout, Depth right_layout) {
  constexpr Index kColumns = 83;
  constexpr Index kDepth = 70;
  CheckFactor left(rows, kDepth, left_layout);
  CheckFactor right(kColumns, kDepth, right_layout);
  std::vector<float> got(rows * kColumns);
  multiply_bf16(path,
                {left.factor(), right.factor(), {reinterpret_cast<std::byte*>(got.data()), rows, kColumns, kColumns}});
  std::vector<float> wanted(got.size());
  for (Index i = 0; i < rows * kColumns; ++i) {
    for (Index step = 0; step < kDepth; ++step) wanted[i] += left.at(i / kColumns, step) * right.at(i % kColumns, step);
  }
  return got == wanted;
}

}  // namespace

std::string_view path_name(Bf16Path path) { return kBf16PathNames.at(static_cast<size_t>(path)); }

bool can_run(Bf16Path path) { return path == Bf16Path::widened || path == Bf16Path::emulated || has_avx512_bf16(); }

bool passes_check(Bf16Path path) {
  if (path == Bf16Path::widened) return true;
  return multiplies_exactly(path, 1, Depth::along_rows, Depth::along_rows) &&
         multiplies_exactly(path, 37, Depth::along_rows, Depth::along_rows) &&
         multiplies_exactly(path, 37, Depth::along_rows, Depth::down_columns) &&
         multiplies_exactly(path, 37, Depth::down_columns, Depth::down_columns);
}

Bf16Path bf16_path() {
  if (forced_bf16_path) return *forced_bf16_path;
  static const Bf16Path chosen = checked_bf16_path();
  return chosen;
}

void force_bf16_path(std::optional<Bf16Path> path) { forced_bf16_path = path; }

}  // namespace spantrain::kernels
