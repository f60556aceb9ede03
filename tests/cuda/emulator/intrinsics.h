// What nvcc gives device code without an include: keywords, vector types, the thread's place and intrinsics.
// Floating-point atomics are left out on purpose: their sums depend on timing.
#pragma once

#include <math.h>

#include <bit>
#include <concepts>
#include <cstdint>

#define __host__
#define __device__
#define __global__
#define __shared__
#define __grid_constant__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))

#define SPANTRAIN_VECTORS_OF(name, T)                        \
  struct alignas(2 * sizeof(T)) name##2 {                    \
    T x, y;                                                  \
  };                                                         \
  struct alignas(16) name##4 {                               \
    T x, y, z, w;                                            \
  };                                                         \
  inline name##2 make_##name##2(T x, T y) { return {x, y}; } \
  inline name##4 make_##name##4(T x, T y, T z, T w) { return {x, y, z, w}; }
SPANTRAIN_VECTORS_OF(float, float)
SPANTRAIN_VECTORS_OF(int, int)
SPANTRAIN_VECTORS_OF(uint, unsigned)
SPANTRAIN_VECTORS_OF(longlong, long long)
#undef SPANTRAIN_VECTORS_OF

struct dim3 {
  constexpr dim3(unsigned across = 1, unsigned down = 1, unsigned deep = 1) : x(across), y(down), z(deep) {}
  unsigned x, y, z;
};

namespace spantrain::emulator {

// Grids and blocks have one dimension.
struct Place {
  unsigned x;
};

constexpr int kLanes = 32;

// A line of device code. As a default argument, it is the caller's.
struct Site {
  Site(const char* in_file = __builtin_FILE(), int at_line = __builtin_LINE()) : file(in_file), line(at_line) {}
  const char* file;
  int line;
};

template <class T>
concept Shuffled = std::is_arithmetic_v<T> &&(sizeof(T) == 4 || sizeof(T) == 8);
template <class T>
concept Word = std::same_as<T, int> || std::same_as<T, unsigned>;
template <class T>
concept Atomic = Word<T> || std::same_as<T, unsigned long long>;

// Waits for the whole warp, which `mask` must name, and returns every lane's word.
const std::uint64_t* gather_words(unsigned mask, std::uint64_t word, Site site);
// The lanes whose word is `wanted`.
unsigned lanes_with(const std::uint64_t* words, std::uint64_t wanted);

template <Shuffled T>
using BitsOf = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;

template <Shuffled T>
const std::uint64_t* gather(unsigned mask, T value, Site site) {
  return gather_words(mask, std::bit_cast<BitsOf<T>>(value), site);
}

enum class Shuffle { index, up, down, butterfly };
std::uint64_t shuffle_words(Shuffle mode, unsigned mask, std::uint64_t word, unsigned operand, int width, Site site);

template <Shuffled T>
T shuffle(Shuffle mode, unsigned mask, T value, unsigned operand, int width, Site site) {
  const std::uint64_t word = shuffle_words(mode, mask, std::bit_cast<BitsOf<T>>(value), operand, width, site);
  return std::bit_cast<T>(static_cast<BitsOf<T>>(word));
}

template <Word T, class Combine>
T reduce(unsigned mask, T value, Site site, Combine combine) {
  const std::uint64_t* words = gather(mask, value, site);
  value = static_cast<T>(words[0]);
  for (int lane = 1; lane < kLanes; ++lane) value = combine(value, static_cast<T>(words[lane]));
  return value;
}

// One thread runs at a time, so any update is atomic.
template <class T>
T replace(T* address, T value) {
  const T old = *address;
  *address = value;
  return old;
}

inline float fast_exp(float x) { return exp2f(x * 1.44269504089F); }
inline float fast_log(float x) { return log2f(x) * 0.69314718056F; }

}  // namespace spantrain::emulator

extern spantrain::emulator::Place threadIdx, blockIdx, blockDim, gridDim;

// Both arguments have one type, as CUDA's mixed overloads make a signed number unsigned.
#define SPANTRAIN_MIN_AND_MAX_OF(T)                \
  inline T min(T a, T b) { return b < a ? b : a; } \
  inline T max(T a, T b) { return b > a ? b : a; }
SPANTRAIN_MIN_AND_MAX_OF(int)
SPANTRAIN_MIN_AND_MAX_OF(unsigned)
SPANTRAIN_MIN_AND_MAX_OF(long)
SPANTRAIN_MIN_AND_MAX_OF(unsigned long)
SPANTRAIN_MIN_AND_MAX_OF(long long)
SPANTRAIN_MIN_AND_MAX_OF(unsigned long long)
#undef SPANTRAIN_MIN_AND_MAX_OF
inline float min(float a, float b) { return fminf(a, b); }
inline float max(float a, float b) { return fmaxf(a, b); }
inline double min(double a, double b) { return fmin(a, b); }
inline double max(double a, double b) { return fmax(a, b); }

inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline float __frcp_rn(float x) { return 1 / x; }
// As on a GPU, a divisor above 2^126 gives zero.
inline float __fdividef(float x, float y) { return x * (1 / y); }
// The C library has taken these two names.
#define __expf spantrain::emulator::fast_exp
#define __logf spantrain::emulator::fast_log

inline unsigned __float_as_uint(float x) { return std::bit_cast<unsigned>(x); }
inline int __float_as_int(float x) { return std::bit_cast<int>(x); }
inline float __uint_as_float(unsigned x) { return std::bit_cast<float>(x); }
inline float __int_as_float(int x) { return std::bit_cast<float>(x); }

inline int __popc(unsigned x) { return std::popcount(x); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __clz(int x) { return std::countl_zero(static_cast<unsigned>(x)); }

template <spantrain::emulator::Atomic T>
T atomicAdd(T* address, std::type_identity_t<T> value) {
  return spantrain::emulator::replace(address, *address + value);
}
template <spantrain::emulator::Atomic T>
T atomicMin(T* address, std::type_identity_t<T> value) {
  return spantrain::emulator::replace(address, min(*address, value));
}
template <spantrain::emulator::Atomic T>
T atomicMax(T* address, std::type_identity_t<T> value) {
  return spantrain::emulator::replace(address, max(*address, value));
}

namespace spantrain::emulator::collectives {

[[noreturn]] void __trap(Site site = {});
void __syncthreads(Site site = {});
inline void __syncwarp(unsigned mask = ~0U, Site site = {}) { gather(mask, 0, site); }

template <Shuffled T>
T __shfl_sync(unsigned mask, T value, int lane, int width = kLanes, Site site = {}) {
  return shuffle(Shuffle::index, mask, value, lane, width, site);
}
template <Shuffled T>
T __shfl_up_sync(unsigned mask, T value, unsigned distance, int width = kLanes, Site site = {}) {
  return shuffle(Shuffle::up, mask, value, distance, width, site);
}
template <Shuffled T>
T __shfl_down_sync(unsigned mask, T value, unsigned distance, int width = kLanes, Site site = {}) {
  return shuffle(Shuffle::down, mask, value, distance, width, site);
}
template <Shuffled T>
T __shfl_xor_sync(unsigned mask, T value, int flipped, int width = kLanes, Site site = {}) {
  return shuffle(Shuffle::butterfly, mask, value, flipped, width, site);
}

template <Shuffled T>
unsigned __match_any_sync(unsigned mask, T value, Site site = {}) {
  return lanes_with(gather(mask, value, site), std::bit_cast<BitsOf<T>>(value));
}
inline unsigned __ballot_sync(unsigned mask, int vote, Site site = {}) {
  return ~lanes_with(gather(mask, vote, site), 0);
}
inline int __any_sync(unsigned mask, int vote, Site site = {}) { return __ballot_sync(mask, vote, site) != 0; }
inline int __all_sync(unsigned mask, int vote, Site site = {}) { return __ballot_sync(mask, vote, site) == mask; }

template <Word T>
T __reduce_add_sync(unsigned mask, T value, Site site = {}) {
  return reduce(mask, value, site, [](T a, T b) { return a + b; });
}
template <Word T>
T __reduce_min_sync(unsigned mask, T value, Site site = {}) {
  return reduce(mask, value, site, [](T a, T b) { return min(a, b); });
}
template <Word T>
T __reduce_max_sync(unsigned mask, T value, Site site = {}) {
  return reduce(mask, value, site, [](T a, T b) { return max(a, b); });
}

}  // namespace spantrain::emulator::collectives

using namespace spantrain::emulator::collectives;  // NOLINT(google-build-using-namespace): CUDA's names are global
