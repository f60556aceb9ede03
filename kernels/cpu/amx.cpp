#include "kernels/cpu/amx.h"

#include <bit>
#include <cstring>

#if defined(__x86_64__)
#include <cpuid.h>
#include <sys/syscall.h>
#include <unistd.h>
#endif

namespace spantrain::kernels {

EmulatedAmx::EmulatedAmx() {
  for (AmxTile& tile : tiles_) {
    for (auto& row : tile) row.fill(0xffffffff);
  }
}

void EmulatedAmx::load_tile(const std::byte* from, Index stride, AmxTile& tile) {
  for (Index row = 0; row < kAmxSide; ++row) std::memcpy(tile[row].data(), from + row * stride, sizeof tile[row]);
}

void EmulatedAmx::store_tile(const AmxTile& tile, std::byte* to, Index stride) {
  for (Index row = 0; row < kAmxSide; ++row) std::memcpy(to + row * stride, tile[row].data(), sizeof tile[row]);
}

// The terms of one instruction are summed apart from the total, so that a result depends on how its depth was cut into
// instructions. We assume no more than that of the processor's order.
void EmulatedAmx::add_tile_product(const AmxTile& left, const AmxTile& right, AmxTile& sums) {
  const auto even = [](std::uint32_t pair) { return std::bit_cast<float>(pair << 16); };
  const auto odd = [](std::uint32_t pair) { return std::bit_cast<float>(pair & 0xffff0000); };
  for (Index m = 0; m < kAmxSide; ++m) {
    std::array<float, kAmxSide> terms{};
    for (Index k = 0; k < kAmxSide; ++k) {
      for (Index n = 0; n < kAmxSide; ++n)
        terms[n] += even(left[m][k]) * even(right[k][n]) + odd(left[m][k]) * odd(right[k][n]);
    }
    for (Index n = 0; n < kAmxSide; ++n)
      sums[m][n] = std::bit_cast<std::uint32_t>(std::bit_cast<float>(sums[m][n]) + terms[n]);
  }
}

#if defined(__x86_64__)
namespace {

// The operand of ldtilecfg and sttilecfg.
struct alignas(64) AmxConfig {
  std::uint8_t palette;
  std::uint8_t start_row;
  std::array<std::uint8_t, 14> reserved;
  std::array<std::uint16_t, 16> row_bytes;
  std::array<std::uint8_t, 16> rows;

  bool operator==(const AmxConfig&) const = default;
};
static_assert(sizeof(AmxConfig) == 64);

constexpr AmxConfig kWholeAmxTiles{1, 0, {}, {64, 64, 64, 64, 64, 64, 64, 64}, {16, 16, 16, 16, 16, 16, 16, 16}};

bool request_amx() {
  constexpr unsigned kBf16AndTileBits = 1U << 22 | 1U << 24;
  constexpr long kRequestPermission = 0x1023;  // ARCH_REQ_XCOMP_PERM, which headers before Linux 5.16 lack
  constexpr long kTileData = 18;               // XFEATURE_XTILEDATA
  unsigned eax = 0;
  unsigned ebx = 0;
  unsigned ecx = 0;
  unsigned edx = 0;
  return __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) != 0 && (edx & kBf16AndTileBits) == kBf16AndTileBits &&
         syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
}

}  // namespace

NativeAmx::NativeAmx() {
  AmxConfig current{};
  asm volatile("sttilecfg %0" : "=m"(current));
  if (current != kWholeAmxTiles) asm volatile("ldtilecfg %0" : : "m"(kWholeAmxTiles));
}

bool has_amx() {
  static const bool granted = request_amx();
  return granted;
}
#else
bool has_amx() { return false; }
#endif

}  // namespace spantrain::kernels
