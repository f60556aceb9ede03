#include "core/random.h"

#include <doctest/doctest.h>

#include <array>
#include <cmath>
#include <set>

namespace spantrain {

TEST_CASE("a random stream depends on its seed, purpose and index, and on nothing else") {
  Random first(7, "weights", 3);
  Random again(7, "weights", 3);
  for (int draw = 0; draw < 10; ++draw) CHECK(first.bits() == again.bits());

  std::set<std::uint64_t> seen;
  for (std::uint64_t seed = 0; seed < 8; ++seed) {
    for (const char* purpose : {"a", "b", "aa", "ab", "ba"}) {
      for (std::uint64_t index = 0; index < 8; ++index) {
        Random random(seed, purpose, index);
        for (int draw = 0; draw < 8; ++draw) seen.insert(random.bits());
      }
    }
  }
  CHECK(seen.size() == 8 * 5 * 8 * 8);
}

TEST_CASE("whole numbers are drawn evenly, also as the first of neighbouring streams") {
  constexpr int kEach = 10'000;
  std::array<int, 7> counts{};
  for (int index = 0; index < 7 * kEach; ++index) ++counts.at(Random(1, "test", index).below(7));
  for (const int count : counts) CHECK(std::abs(count - kEach) < 400);

  Random random(1, "test");
  CHECK(random.below(1) == 0);
  CHECK_THROWS_AS(random.below(0), Error);
}

TEST_CASE("uniform and normal draws have their moments") {
  constexpr int kDraws = 100'000;
  Random random(2, "test");
  std::array<double, 5> uniform{};
  std::array<double, 5> normal{};
  for (int draw = 0; draw < kDraws; ++draw) {
    const double u = random.uniform();
    const double n = random.normal();
    for (int power = 1; power <= 4; ++power) {
      uniform[power] += std::pow(u, power) / kDraws;
      normal[power] += std::pow(n, power) / kDraws;
    }
  }
  for (int power = 1; power <= 4; ++power) CHECK(std::abs(uniform[power] - 1.0 / (power + 1)) < 0.005);
  CHECK(std::abs(normal[1]) < 0.015);
  CHECK(std::abs(normal[2] - 1) < 0.02);
  CHECK(std::abs(normal[4] - 3) < 0.15);
}

}  // namespace spantrain
