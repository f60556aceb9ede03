// The fragments are those of the PTX manual's "Matrix Fragments for mma.m16n8k16 with floating point type" and
// "ldmatrix". A lane's group is lane / 4, and its place in the group is lane % 4.
#include "kernels/cuda/ptx.cuh"

#include <sanitizer/asan_interface.h>

#include <array>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "tests/cuda/emulator/internals.h"

namespace spantrain::emulator {
namespace {

constexpr size_t kRowBytes = 16;  // of a copy, and of a row of ldmatrix
constexpr float kWrongFactor = 1.0625F;

float error_factor = std::getenv("SPANTRAIN_EMULATED_WRONG") != nullptr ? kWrongFactor : 1;

struct CopyInFlight {
  void* to;
  const void* from;  // null for zeros
};
std::array<std::vector<CopyInFlight>, kMostThreads> copies_of_thread;

// The rows that the lanes name for ldmatrix, and what they hold once the whole warp is there.
const void* named_rows[kLanes];
std::uint16_t loaded_rows[4][8][8];

// The operands of mma, row-major, and its result.
float matrix_a[16][16];
float matrix_b[16][8];
float matrix_c[16][8];
float matrix_d[16][8];

std::uint32_t rounded_to_bf16(float value) {
  const auto bits = std::bit_cast<std::uint32_t>(value);
  return std::isnan(value) ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}

void unpack(std::uint32_t pair, float& low, float& high) {
  low = std::bit_cast<float>(pair << 16);
  high = std::bit_cast<float>(pair & 0xffff0000U);
}

void expect_aligned_row(const void* row, Site site) {
  expect(reinterpret_cast<size_t>(row) % kRowBytes == 0, "{}:{}: a misaligned address", site.file, site.line);
}

void expect_shared_row(const void* row, Site site) {
  expect_aligned_row(row, site);
  expect(is_shared_memory(row, kRowBytes), "{}:{}: not in the block's shared memory", site.file, site.line);
}

void expect_global_row(const void* row, Site site) {
  expect(is_device_address(row) && __asan_address_is_poisoned(static_cast<const char*>(row) + kRowBytes - 1) == 0,
         "{}:{}: not in a block of device memory", site.file, site.line);
}

void load_rows(const void* row, Site site) {
  expect_shared_row(row, site);
  named_rows[this_lane()] = row;
  meet_warp(site, [] {
    for (int lane = 0; lane < kLanes; ++lane) std::memcpy(loaded_rows[lane / 8][lane % 8], named_rows[lane], kRowBytes);
  });
}

void multiply_matrices() {
  for (int row = 0; row < 16; ++row) {
    float sums[8] = {};
    for (int k = 0; k < 16; ++k) {
#pragma GCC unroll 8
      for (int column = 0; column < 8; ++column) sums[column] += matrix_a[row][k] * matrix_b[k][column];
    }
    for (int column = 0; column < 8; ++column) {
      matrix_d[row][column] = matrix_c[row][column] + error_factor * sums[column];
    }
  }
}

}  // namespace

void set_wrong(bool wrong) { error_factor = wrong ? kWrongFactor : 1; }
bool has_copies_in_flight() { return !copies_of_thread[threadIdx.x].empty(); }

}  // namespace spantrain::emulator

namespace spantrain::kernels::cuda::ptx {

using namespace emulator;  // NOLINT(google-build-using-namespace): the rest of this file

std::uint32_t pack_bf16(float low, float high) { return rounded_to_bf16(low) | rounded_to_bf16(high) << 16; }

float exp2(float x) {
  const float power = exp2f(error_factor * x);
  return power < 0x1p-126F ? 0 : power;
}

void copy_async(void* shared, const void* global, bool wanted, Site site) {
  expect_shared_row(shared, site);
  expect_aligned_row(global, site);
  if (wanted) expect_global_row(global, site);
  fill_with_nans(shared, kRowBytes);
  copies_of_thread[threadIdx.x].push_back({shared, wanted ? global : nullptr});
}

void wait_for_copies() {
  constexpr char kZeros[kRowBytes] = {};
  std::vector<CopyInFlight>& copies = copies_of_thread[threadIdx.x];
  for (const CopyInFlight& copy : copies) std::memcpy(copy.to, copy.from != nullptr ? copy.from : kZeros, kRowBytes);
  copies.clear();
}

void load_matrices(std::uint32_t (&pairs)[4], const void* row, Site site) {
  load_rows(row, site);
  const unsigned group = this_lane() / 4;
  const unsigned pair = this_lane() % 4 * 2;
  for (int i = 0; i < 4; ++i) pairs[i] = loaded_rows[i][group][pair] | unsigned{loaded_rows[i][group][pair + 1]} << 16;
}

void load_matrices_transposed(std::uint32_t (&pairs)[4], const void* row, Site site) {
  load_rows(row, site);
  const unsigned group = this_lane() / 4;
  const unsigned pair = this_lane() % 4 * 2;
  for (int i = 0; i < 4; ++i) pairs[i] = loaded_rows[i][pair][group] | unsigned{loaded_rows[i][pair + 1][group]} << 16;
}

void mma(float (&c)[4], const std::uint32_t (&a)[4], std::uint32_t b0, std::uint32_t b1, Site site) {
  const unsigned group = this_lane() / 4;
  const unsigned pair = this_lane() % 4 * 2;
  unpack(a[0], matrix_a[group][pair], matrix_a[group][pair + 1]);
  unpack(a[1], matrix_a[group + 8][pair], matrix_a[group + 8][pair + 1]);
  unpack(a[2], matrix_a[group][pair + 8], matrix_a[group][pair + 9]);
  unpack(a[3], matrix_a[group + 8][pair + 8], matrix_a[group + 8][pair + 9]);
  unpack(b0, matrix_b[pair][group], matrix_b[pair + 1][group]);
  unpack(b1, matrix_b[pair + 8][group], matrix_b[pair + 9][group]);
  std::memcpy(&matrix_c[group][pair], &c[0], 2 * sizeof(float));
  std::memcpy(&matrix_c[group + 8][pair], &c[2], 2 * sizeof(float));
  meet_warp(site, multiply_matrices);
  std::memcpy(&c[0], &matrix_d[group][pair], 2 * sizeof(float));
  std::memcpy(&c[2], &matrix_d[group + 8][pair], 2 * sizeof(float));
}

}  // namespace spantrain::kernels::cuda::ptx
