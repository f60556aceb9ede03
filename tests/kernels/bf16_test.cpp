// What the kernel table cannot show of bf16: every bit of a conversion, and a weight too large for a reference.
#include "tests/reference/bf16.h"

#include <doctest/doctest.h>

#include <bit>

#include "kernels/elementwise/elementwise.h"
#include "kernels/linear/linear.h"
#include "tests/kernels/trial.h"

namespace spantrain::testing {
namespace {

using Halves = std::vector<std::uint16_t>;
using Floats = std::vector<float>;

template <class T>
View view_of(std::vector<T>& elements, Index rows = 1) {
  const Index columns = std::ssize(elements) / rows;
  return {reinterpret_cast<std::byte*>(elements.data()), rows, columns, columns,
          sizeof(T) == 2 ? DType::bf16 : DType::fp32};
}

float float_of(std::uint32_t upper, std::uint32_t lower = 0) { return std::bit_cast<float>(upper << 16 | lower); }

// The elements as int64, whose bytes cross to and from a device as they are.
View words_of(const View& view) {
  const Index words = view.size() * size_of(view.dtype) / size_of(DType::int64);
  return {view.data, 1, words, words, DType::int64, view.device};
}

// In whole vectors, and then in rows of one element, which no vector fits.
void copy_both_ways(Device device, const View& host_from, const View& host_to, const std::function<void()>& check) {
  Operands on(Layout::packed, device);
  const View from = on.scratch(1, host_from.size(), host_from.dtype);
  const View to = on.scratch(1, host_to.size(), host_to.dtype);
  copy_to_device(host_from.data, words_of(from));
  kernels::copy(from, to);
  copy_to_host(words_of(to), host_to.data);
  check();
  kernels::clear(to);
  for (const Range column : {Range{0, 1}, Range{1, 2}})
    kernels::copy(from.reshaped(from.size() / 2, 2).slice_columns(column),
                  to.reshaped(to.size() / 2, 2).slice_columns(column));
  copy_to_host(words_of(to), host_to.data);
  check();
}

TEST_CASE("every bf16 widens exactly, and comes back with its bits") {
  Halves all(1 << 16);
  for (std::size_t bits = 0; bits < all.size(); ++bits) all[bits] = bits;
  on_every_machine([&](Device device) {
    Floats wide(all.size());
    copy_both_ways(device, view_of(all), view_of(wide), [&] {
      const auto is_wrong = [&](std::uint32_t bits) { return std::bit_cast<std::uint32_t>(wide[bits]) != bits << 16; };
      CHECK(std::ranges::count_if(all, is_wrong) == 0);
    });
    Halves back(all.size());
    const auto is_same = [device](std::uint16_t a, std::uint16_t b) {  // a GPU rounds all NaNs to one
      return a == b || (device == Device::cuda && std::isnan(float_of(a)) && std::isnan(float_of(b)));
    };
    copy_both_ways(device, view_of(wide), view_of(back), [&] { CHECK(std::ranges::equal(back, all, is_same)); });
  });
}

TEST_CASE("fp32 rounds to the nearest bf16, a tie to the even one, and a NaN stays one") {
  Floats values;  // beside and on every tie, of subnormals, infinities and NaNs too
  for (std::uint32_t upper = 0; upper < 1 << 16; ++upper) {
    for (const std::uint32_t lower : {0x0001, 0x7FFF, 0x8000, 0x8001, 0xFFFF}) values.push_back(float_of(upper, lower));
  }
  // Arithmetic on a subnormal float gives zero on a thread that has run a kernel, so they are rounded as 1.x - 1.
  const auto nearest = [](float value) {
    const auto bits = std::bit_cast<std::uint32_t>(value);
    const std::uint32_t lift = (bits & 0x7F800000) == 0 ? 0x3F800000 : 0;
    const double rounded = reference::rounded_to(DType::bf16, std::bit_cast<float>(bits + lift));
    return (std::bit_cast<std::uint32_t>(static_cast<float>(rounded)) - lift) >> 16;
  };
  Halves wanted(values.size());
  std::ranges::transform(values, wanted.begin(), nearest);
  on_every_machine([&](Device device) {
    Halves got(values.size());
    copy_both_ways(device, view_of(values), view_of(got), [&] {
      Index wrong = 0;
      for (std::size_t i = 0; i < got.size(); ++i)
        wrong += (std::isnan(values[i]) ? std::isnan(float_of(got[i])) : got[i] == wanted[i]) ? 0 : 1;
      CHECK(wrong == 0);
    });
  });
}

TEST_CASE("a bf16 weight of several panels gives exact products, rounded once" * doctest::skip(on_emulator())) {
  constexpr Index kRows = 2;
  constexpr Index kIn = 16384;
  constexpr Index kOut = 2 * 256 + 2;
  Random random(1, "panels");
  const auto small_integers = [&](Index count) {
    Floats values(count);
    for (float& value : values) value = static_cast<float>(random.bits() & 15) - 8;
    return values;
  };
  const auto narrowed = [](Floats values) {
    Halves halves(values.size());
    kernels::copy(view_of(values), view_of(halves));
    return halves;
  };
  const Floats x = small_integers(kRows * kIn);
  const Floats weight = small_integers(kOut * kIn);
  const Floats d_y = small_integers(kRows * kOut);
  Floats y(d_y.size());
  Floats d_x = x;  // added to
  for (Index row = 0; row < kRows; ++row) {
    for (Index i = 0; i < kOut * kIn; ++i) {
      y[row * kOut + i / kIn] += x[row * kIn + i % kIn] * weight[i];
      d_x[row * kIn + i % kIn] += d_y[row * kOut + i / kIn] * weight[i];
    }
  }

  Halves narrow_weight = narrowed(weight);
  Halves narrow_x = narrowed(x);
  Halves narrow_d_y = narrowed(d_y);
  Halves narrow_y(y.size());
  Floats wide_y(y.size());
  for (const View& out : {view_of(narrow_y, kRows), view_of(wide_y, kRows)})
    kernels::linear_forward(view_of(narrow_x, kRows), view_of(narrow_weight, kOut), out);
  CHECK(wide_y == y);
  CHECK(narrow_y == narrowed(y));
  kernels::linear_backward_input(view_of(narrow_d_y, kRows), view_of(narrow_weight, kOut), view_of(narrow_x, kRows),
                                 true);
  CHECK(narrow_x == narrowed(d_x));
}

}  // namespace
}  // namespace spantrain::testing
