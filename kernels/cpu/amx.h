// The instructions of Intel's Advanced Matrix Extensions (AMX) that we use, and a software version of them for tests.
// AMX has eight tile registers. Here each holds 16 rows of 16 words, and a word is an fp32 number or a pair of bf16.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "core/index.h"

namespace spantrain::kernels {

constexpr Index kAmxSide = 16;
constexpr Index kAmxWordBytes = 4;
using AmxTile = std::array<std::array<std::uint32_t, kAmxSide>, kAmxSide>;

// Whether the processor has AMX-BF16, and Linux lets this process use it. The first call asks for that permission.
bool has_amx();

// Register numbers are part of an instruction, and so are template arguments. Strides are in bytes.
class EmulatedAmx {
 public:
  // Every register starts as NaN, so that one that is read before it is set spoils the result.
  EmulatedAmx();

  template <int kTile>
  void zero() {
    tiles_[kTile] = {};
  }
  template <int kTile>
  void load(const std::byte* from, Index stride) {
    load_tile(from, stride, tiles_[kTile]);
  }
  template <int kTile>
  void store(std::byte* to, Index stride) const {
    store_tile(tiles_[kTile], to, stride);
  }
  // sums[m][n] += the sum over k of the dot product of the pairs left[m][k] and right[k][n].
  template <int kSums, int kLeft, int kRight>
  void add_product() {
    static_assert(kSums != kLeft && kSums != kRight && kLeft != kRight, "the instruction would fault");
    add_tile_product(tiles_[kLeft], tiles_[kRight], tiles_[kSums]);
  }

 private:
  static void load_tile(const std::byte* from, Index stride, AmxTile& tile);
  static void store_tile(const AmxTile& tile, std::byte* to, Index stride);
  static void add_tile_product(const AmxTile& left, const AmxTile& right, AmxTile& sums);

  std::array<AmxTile, 8> tiles_;
};

#if defined(__x86_64__)
// The same on the processor. GCC's intrinsics take no template argument, and do not say which memory they read.
class NativeAmx {
 public:
  // Configures this thread's registers, unless they still are: oneDNN shares them.
  NativeAmx();

  template <int kTile>
  static void zero() {
    asm volatile("tilezero %%tmm%c0" : : "i"(kTile));
  }
  template <int kTile>
  static void load(const std::byte* from, Index stride) {
    asm volatile("tileloadd (%0,%1,1), %%tmm%c2" : : "r"(from), "r"(stride), "i"(kTile) : "memory");
  }
  template <int kTile>
  static void store(std::byte* to, Index stride) {
    asm volatile("tilestored %%tmm%c2, (%0,%1,1)" : : "r"(to), "r"(stride), "i"(kTile) : "memory");
  }
  template <int kSums, int kLeft, int kRight>
  static void add_product() {
    asm volatile("tdpbf16ps %%tmm%c2, %%tmm%c1, %%tmm%c0" : : "i"(kSums), "i"(kLeft), "i"(kRight));
  }
};
#else
using NativeAmx = EmulatedAmx;
#endif

}  // namespace spantrain::kernels
