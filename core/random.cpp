#include "core/random.h"

#include <cmath>
#include <numbers>

namespace spantrain::inline core {
namespace {

// SplitMix64's step and finaliser: a bijection in which every input bit reaches every output bit.
std::uint64_t mix(std::uint64_t x) {
  x += 0x9e3779b97f4a7c15ULL;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL;
  x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL;
  return x ^ (x >> 31);
}

}  // namespace

Random::Random(std::uint64_t seed, std::string_view purpose, std::uint64_t index) : key_(mix(seed)) {
  for (const char letter : purpose) key_ = mix(key_ ^ static_cast<unsigned char>(letter));
  key_ = mix(mix(key_) ^ mix(index));
}

std::uint64_t Random::bits() { return mix(key_ ^ mix(counter_++)); }

Index Random::below(Index bound) {
  ensure(bound > 0, "cannot draw one of {} choices", bound);
  return static_cast<Index>((static_cast<__uint128_t>(bits()) * static_cast<std::uint64_t>(bound)) >> 64);
}

double Random::uniform() { return static_cast<double>(bits() >> 11) * 0x1p-53; }

double Random::normal() {
  const double radius = std::sqrt(-2 * std::log(1 - uniform()));
  return radius * std::cos(2 * std::numbers::pi * uniform());
}

}  // namespace spantrain::inline core
