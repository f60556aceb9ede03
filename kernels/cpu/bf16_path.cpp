#include "kernels/cpu/bf16_path.h"

#include <hwy/targets.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <vector>

#include "kernels/cpu/amx.h"
#include "kernels/linear/bf16_product.h"

namespace spantrain::kernels {
namespace {

constexpr std::array<std::string_view, 6> kBf16PathNames{"widened", "tiles", "emulated",
                                                         "onednn",  "amx",   "emulated-amx"};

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
  if (onednn_has_amx()) return has_amx() ? Bf16Path::amx : Bf16Path::onednn;
#if defined(__x86_64__)
  if (__builtin_cpu_is("amd")) return Bf16Path::tiles;
#endif
  return Bf16Path::widened;
}

Bf16Path wanted_bf16_path() {
  const char* name = std::getenv("SPANTRAIN_BF16");
  if (name == nullptr || *name == '\0') return fastest_bf16_path();
  const auto* found = std::ranges::find(kBf16PathNames, name);
  require(found != kBf16PathNames.end(),
          "SPANTRAIN_BF16={}: expected widened, tiles, onednn, amx, emulated or emulated-amx", name);
  const auto path = static_cast<Bf16Path>(found - kBf16PathNames.begin());
  require(can_run(path), "SPANTRAIN_BF16={}: this processor has no {}; unset the variable", name,
          uses_amx(path) ? "usable AMX" : "AVX512-BF16");
  return path;
}

Bf16Path checked_bf16_path(Bf16Path path) {
  if (passes_check(path)) return path;
  const Bf16Path next = path == Bf16Path::amx ? Bf16Path::onednn : Bf16Path::widened;
  fmt::print(stderr, "warning: the bf16 path '{}' gives wrong products here, so '{}' takes its place\n",
             path_name(path), path_name(next));
  return checked_bf16_path(next);
}

// A factor of whole numbers from -11 to 11. Their products and sums are exact in fp32, in any order.
class CheckFactor {
 public:
  CheckFactor(Index lines, Index depth, Depth layout) : lines_(lines), depth_(depth), layout_(layout) {
    for (Index i = 0; i < lines * depth; ++i)
      elements_.push_back(static_cast<Bf16>(std::bit_cast<std::uint32_t>(value(i)) >> 16));
  }

  float at(Index line, Index step) const {
    const Bf16 element = elements_[layout_ == Depth::along_rows ? line * depth_ + step : step * lines_ + line];
    return std::bit_cast<float>(static_cast<std::uint32_t>(element) << 16);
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

using Bf16Multiplier = std::function<void(const Bf16Product&)>;

// The sizes leave whole blocks and ragged ones in each dimension, on either kind of tile.
bool multiplies_exactly(const Bf16Multiplier& multiply, Index rows, Depth left_layout, Depth right_layout) {
  constexpr Index kColumns = 83;
  constexpr Index kDepth = 294;
  CheckFactor left(rows, kDepth, left_layout);
  CheckFactor right(kColumns, kDepth, right_layout);
  std::vector<float> got(rows * kColumns);
  multiply({left.factor(), right.factor(), {reinterpret_cast<std::byte*>(got.data()), rows, kColumns, kColumns}});
  std::vector<float> wanted(got.size());
  for (Index i = 0; i < rows * kColumns; ++i) {
    for (Index step = 0; step < kDepth; ++step) wanted[i] += left.at(i / kColumns, step) * right.at(i % kColumns, step);
  }
  return got == wanted;
}

bool multiplies_exactly(const Bf16Multiplier& multiply) {
  return multiplies_exactly(multiply, 37, Depth::along_rows, Depth::along_rows) &&
         multiplies_exactly(multiply, 1, Depth::along_rows, Depth::down_columns) &&
         multiplies_exactly(multiply, 37, Depth::down_columns, Depth::down_columns);
}

}  // namespace

std::string_view path_name(Bf16Path path) { return kBf16PathNames.at(static_cast<size_t>(path)); }

bool can_run(Bf16Path path) {
  return (!has_native_pairs(path) || has_avx512_bf16()) && (path != Bf16Path::amx || has_amx());
}

bool passes_check(Bf16Path path) {
  const auto on_tiles = [path](const Bf16Product& product) { multiply_on_tiles(path, std::span(&product, 1)); };
  return (!uses_tiles(path) || multiplies_exactly(on_tiles)) &&
         (!uses_onednn(path) || multiplies_exactly(multiply_on_onednn));
}

Bf16Path bf16_path() {
  if (forced_bf16_path) return *forced_bf16_path;
  static const Bf16Path chosen = checked_bf16_path(wanted_bf16_path());
  return chosen;
}

void force_bf16_path(std::optional<Bf16Path> path) { forced_bf16_path = path; }

}  // namespace spantrain::kernels
