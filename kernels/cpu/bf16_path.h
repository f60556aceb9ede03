// How the CPU multiplies bf16 matrices. Every path sums in fp32.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "kernels/view.h"

namespace spantrain::kernels {

enum class Bf16Path : std::uint8_t {
  widened,       // the fp32 kernels, on widened copies
  tiles,         // our own tiles on AVX512-BF16, for linear layers, attention and the scan
  emulated,      // the same tiles on a software version of the instruction: slow, but any processor can test them
  onednn,        // oneDNN for linear layers, which uses AMX if there is one; attention and the scan are widened
  amx,           // oneDNN for linear layers, and our own tiles on AMX for attention and the scan
  emulated_amx,  // those tiles on a software version of AMX, for linear layers too
};

std::string_view path_name(Bf16Path path);
constexpr bool uses_tiles(Bf16Path path) { return path != Bf16Path::widened && path != Bf16Path::onednn; }
constexpr bool uses_onednn(Bf16Path path) { return path == Bf16Path::onednn || path == Bf16Path::amx; }
constexpr bool uses_amx(Bf16Path path) { return path == Bf16Path::amx || path == Bf16Path::emulated_amx; }
// Whether the processor itself multiplies bf16 on this path. Each of these paths has AVX512-BF16.
constexpr bool has_native_pairs(Bf16Path path) { return path == Bf16Path::tiles || uses_onednn(path); }
// The terms of a sum that one instruction of our tiles takes.
constexpr Index depth_step(Bf16Path path) { return uses_amx(path) ? 32 : 2; }

// Whether the processor has the path's instructions.
bool can_run(Bf16Path path);
// Whether some small products on this path equal those of plain fp32 arithmetic.
bool passes_check(Bf16Path path);

// The path that SPANTRAIN_BF16 names, or else the fastest for this processor. The first call checks it. If it fails,
// there is a warning, and `amx` falls back to `onednn` and any other path to `widened`. Never call this in a parallel
// loop.
Bf16Path bf16_path();
// For tests. nullopt restores the automatic choice.
void force_bf16_path(std::optional<Bf16Path> path);

// The upper half of a float.
enum class Bf16 : std::uint16_t {};

inline Rows<Bf16> bf16_rows(const View& view) {
  ensure(view.empty() || view.dtype == DType::bf16, "this kernel takes bf16, not {}", name_of(view.dtype));
  return {reinterpret_cast<Bf16*>(view.data), view.stride};
}

}  // namespace spantrain::kernels
