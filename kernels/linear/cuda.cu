// Operands go to cuBLAS as they are whenever it takes their types. This file handles the other combinations of types.
#include <vector>

#include "kernels/cuda/matrix.cuh"
#include "kernels/cuda/runtime.cuh"
#include "kernels/linear/cublas.cuh"
#include "kernels/linear/linear.h"
#include "kernels/widened.h"

namespace spantrain::kernels::cuda {
namespace {

// Beside a bf16 factor, an fp32 one is written as a sum of bf16 terms, each with a product of its own: the bf16 factor,
// which may be a vocabulary's weight, is not converted, and the tensor cores do the work. Three terms hold all 24 bits,
// so that a router sees its fp32 weights. A gradient gets 16 bits, twice as many as the other factor has.
struct LinearPass {
  ProductForm form;
  int terms;
};

constexpr LinearPass forward_pass(bool accumulate) { return {{false, true, accumulate}, 3}; }
constexpr LinearPass kWeightGradient{{true, false, true}, 2};
constexpr LinearPass input_gradient(bool accumulate) { return {{false, false, accumulate}, 2}; }

// `terms` holds them one under the other, the largest first.
__global__ void split_into_terms(Matrix whole, Matrix terms) {
  const Index packs = ceil_div(whole.columns, kPack);
  const Index row = thread_number() / packs;
  const Index column = thread_number() % packs * kPack;
  if (row >= whole.rows) return;
  Pack rest = whole.load(row, column, whole.columns - column);
  for (Index to = row; to < terms.rows; to += whole.rows) {
    terms.store(to, column, kPack, rest);
#pragma unroll
    for (float& value : rest.at) {
      Bf16 stored;
      store_element(value, &stored);
      value -= widened(stored);
    }
  }
}

void multiply_by_terms(Product product, LinearPass pass) {
  View& factor = product.a.dtype == DType::fp32 ? product.a : product.b;
  const View whole = factor;
  const Index stride = round_up(whole.columns, kPack);
  const DeviceArray<Bf16> memory(checked_product(pass.terms * whole.rows, stride));
  const View terms{reinterpret_cast<std::byte*>(memory.data()),
                   pass.terms * whole.rows,
                   whole.columns,
                   stride,
                   DType::bf16,
                   whole.device};
  launch(split_into_terms, a_thread_each(whole.rows * stride / kPack), whole, terms);
  for (Index term = pass.terms - 1; term >= 0; --term) {
    factor = terms.slice_rows({term * whole.rows, (term + 1) * whole.rows});
    cublas_multiply(product, pass.form);
    pass.form.accumulate = true;
  }
}

// Calls write(an fp32 view that stands for `result`), so that a bf16 result is rounded once.
template <class Write>
void through_fp32(const View& result, bool accumulate, const Write& write) {
  const Widened sums(result, accumulate, false);
  write(sums);
  if (result.dtype == DType::bf16) kernels::copy(sums, result);
}

void multiply(const Product& product, LinearPass pass) {
  if (cublas_takes(product)) return cublas_multiply(product, pass.form);
  through_fp32(product.c, pass.form.accumulate, [&](const View& sums) {
    const Product wide{product.a, product.b, sums};
    cublas_takes(wide) ? cublas_multiply(wide, pass.form) : multiply_by_terms(wide, pass);
  });
}

// In one call if cuBLAS has one for them. It has none for the fp32 gradients of bf16 weights: those are queued one by
// one, which costs little since each is as large as its weight.
template <class ProductOf>
void multiply_each(LinearGroups groups, LinearPass pass, const ProductOf& product_of) {
  std::vector<Product> products;
  for (const LinearGroup& group : groups) {
    if (!group.rows.empty()) products.push_back(product_of(group));
  }
  if (products.size() > 1 && cublas_takes_group(products)) return cublas_multiply_group(products, pass.form);
  for (const Product& product : products) multiply(product, pass);
}

// The fp32 weights of a bf16 model's experts are adapters, too small for a call each: so the activations are widened.
void multiply_by_weights(const View& input, LinearGroups groups, const View& result, LinearPass pass) {
  const auto run = [&](const View& a, const View& c) {
    multiply_each(groups, pass, [&](const LinearGroup& group) {
      return Product{a.slice_rows(group.rows), group.weight, c.slice_rows(group.rows)};
    });
  };
  if (groups.front().weight.dtype == DType::bf16) return run(input, result);
  through_fp32(result, pass.form.accumulate, [&](const View& sums) { run(reading(input), sums); });
}

}  // namespace

void linear_forward(View x, View weight, View y, bool accumulate) {
  multiply({x, weight, y}, forward_pass(accumulate));
}

void linear_backward_input(View d_y, View weight, View d_x, bool accumulate) {
  multiply({d_y, weight, d_x}, input_gradient(accumulate));
}

void linear_backward_weight(View d_y, View x, View d_weight) { multiply({d_y, x, d_weight}, kWeightGradient); }

void grouped_linear_forward(View x, LinearGroups groups, View y, bool accumulate) {
  multiply_by_weights(x, groups, y, forward_pass(accumulate));
}

void grouped_linear_backward_input(View d_y, LinearGroups groups, View d_x, bool accumulate) {
  multiply_by_weights(d_y, groups, d_x, input_gradient(accumulate));
}

void grouped_linear_backward_weight(View d_y, View x, LinearGroups d_groups) {
  const auto run = [&](const View& a, const View& b) {
    multiply_each(d_groups, kWeightGradient, [&](const LinearGroup& group) {
      return Product{a.slice_rows(group.rows), b.slice_rows(group.rows), group.weight};
    });
  };
  d_y.dtype == x.dtype ? run(d_y, x) : run(reading(d_y), reading(x));
}

}  // namespace spantrain::kernels::cuda
