// Self-test of matrix products, in each mix of types that a model has.
#include <algorithm>

#include "kernels/linear/linear.h"
#include "kernels/selftest/comparison.h"

namespace spantrain::selftest {
namespace {

constexpr Index kProductRows = 45;
constexpr Index kMostWeights = Index{1} << 18;

struct ProductTypes {
  DType x;
  DType weight;
  DType y;
};

// A product's operands, with a weight for each group of rows.
struct Factors {
  Factors(Comparison& on, Product product, ProductTypes types, size_t groups) {
    const Index out = cut_short(product.out, std::max<Index>(kMostWeights / product.in, 1));
    x = on.draw(kProductRows, product.in, types.x);
    d_x = blank_like(x);
    y = blank(kProductRows, out, types.y);
    d_y = on.draw_like(y);
    for (size_t group = 0; group < groups; ++group) {
      weights.push_back(on.draw(out, product.in, types.weight));
      d_weights.push_back(on.draw(out, product.in));
    }
  }

  Operand x, d_x, y, d_y;
  std::vector<Operand> weights, d_weights;
};

void compare_linear(Comparison& on, Product product, ProductTypes types) {
  Factors of(on, product, types, 1);
  const Operand& weight = of.weights.front();
  SPANTRAIN_COMPARE(on, linear_forward, on.input(of.x), on.input(weight), on.output(of.y));
  SPANTRAIN_COMPARE(on, linear_forward, on.input(of.x), on.input(weight), on.updated(of.y), true);
  for (const bool accumulate : {false, true}) {
    SPANTRAIN_COMPARE(on, linear_backward_input, on.input(of.d_y), on.input(weight), on.updated(of.d_x), accumulate);
  }
  SPANTRAIN_COMPARE(on, linear_backward_weight, on.input(of.d_y), on.input(of.x), on.updated(of.d_weights.front()));

  const Operand token = on.draw(1, product.in, types.x);
  Operand decoded = blank(1, weight.rows, types.y);
  SPANTRAIN_COMPARE(on, linear_forward, on.input(token), on.input(weight), on.output(decoded));
}

void compare_grouped_linear(Comparison& on, Product product, ProductTypes types) {
  const std::vector<Range> rows{{0, 1}, {1, 34}, {36, kProductRows}};
  Factors of(on, product, types, rows.size());
  const auto groups = [&](bool of_gradients) {
    std::vector<kernels::LinearGroup> views(rows.size());
    for (size_t i = 0; i < rows.size(); ++i) {
      views[i] = {rows[i], of_gradients ? on.updated(of.d_weights[i]) : on.input(of.weights[i])};
    }
    return views;
  };
  SPANTRAIN_COMPARE(on, grouped_linear_forward, on.input(of.x), groups(false), on.output(of.y));
  SPANTRAIN_COMPARE(on, grouped_linear_forward, on.input(of.x), groups(false), on.updated(of.y), true);
  for (const bool accumulate : {false, true}) {
    SPANTRAIN_COMPARE(on, grouped_linear_backward_input, on.input(of.d_y), groups(false), on.updated(of.d_x),
                      accumulate);
  }
  SPANTRAIN_COMPARE(on, grouped_linear_backward_weight, on.input(of.d_y), on.input(of.x), groups(true));
}

// cuBLAS splits a long depth among blocks.
void compare_deep_product(Comparison& on) {
  constexpr Index kDepth = 4099;
  const Operand x = on.draw(kDepth, 24, on.precision());
  const Operand d_y = on.draw(kDepth, 16, on.precision());
  Operand d_weight = on.draw(16, 24);
  SPANTRAIN_COMPARE(on, linear_backward_weight, on.input(d_y), on.input(x), on.updated(d_weight));
}

}  // namespace

void compare_products(Comparison& on, const Sizes& sizes) {
  const DType type = on.precision();
  const ProductTypes plain{type, type, type};
  const ProductTypes into_fp32{type, DType::fp32, DType::fp32};
  const auto compare_adapter = [&](auto compare, Product product) {
    if (sizes.adapter_rank == 0) return;
    compare(on, {product.in, sizes.adapter_rank}, into_fp32);
    compare(on, {sizes.adapter_rank, product.out}, {DType::fp32, DType::fp32, type});
  };
  for (const Product product : sizes.products) compare_linear(on, product, plain);
  compare_linear(on, {sizes.hidden, sizes.vocabulary}, {type, type, DType::fp32});
  compare_adapter(compare_linear, {sizes.hidden, sizes.hidden});
  compare_deep_product(on);
  if (!sizes.experts) return;
  compare_linear(on, {sizes.hidden, sizes.experts->experts}, into_fp32);
  compare_grouped_linear(on, sizes.experts->up, plain);
  compare_adapter(compare_grouped_linear, sizes.experts->up);
}

}  // namespace spantrain::selftest
