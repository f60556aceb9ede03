#include <oneapi/dnnl/dnnl.hpp>

#include "kernels/linear/bf16_product.h"
#include "kernels/threads.h"
#include "kernels/widened.h"

namespace spantrain::kernels {
namespace {

dnnl::memory::desc onednn_matrix(const View& view, bool transposed) {
  using Dims = dnnl::memory::dims;
  const auto type = view.dtype == DType::bf16 ? dnnl::memory::data_type::bf16 : dnnl::memory::data_type::f32;
  if (transposed) return {Dims{view.columns, view.rows}, type, Dims{1, view.stride}};
  return {Dims{view.rows, view.columns}, type, Dims{view.stride, 1}};
}

// oneDNN keeps the code that it generates for a shape, so only the first call pays for it.
void run_onednn_matmul(const Bf16Product& product, const View& result) {
  static const dnnl::engine engine(dnnl::engine::kind::cpu, 0);
  const auto left = onednn_matrix(product.left.matrix, product.left.layout == Depth::down_columns);
  const auto right = onednn_matrix(product.right.matrix, product.right.layout == Depth::along_rows);
  const auto out = onednn_matrix(result, false);
  dnnl::primitive_attr attributes;
  if (product.accumulate) {
    dnnl::post_ops sum;
    sum.append_sum();
    attributes.set_post_ops(sum);
  }
#if DNNL_VERSION_MAJOR >= 3
  const dnnl::matmul::primitive_desc plan(engine, left, right, out, attributes);
#else
  const dnnl::matmul::primitive_desc plan(dnnl::matmul::desc(left, right, out), attributes, engine);
#endif
  dnnl::stream stream(engine);
  dnnl::matmul(plan).execute(stream, {{DNNL_ARG_SRC, {left, engine, product.left.matrix.data}},
                                      {DNNL_ARG_WEIGHTS, {right, engine, product.right.matrix.data}},
                                      {DNNL_ARG_DST, {out, engine, result.data}}});
  stream.wait();
}

}  // namespace

void multiply_on_onednn(const Bf16Product& product) {
  // A sum is kept in fp32 until it is complete, so that it is rounded once.
  std::optional<Widened> sums;
  if (product.accumulate) sums.emplace(product.result, true, true);
  if (product.result.device == Device::meta) return;
  flush_denormals();
  try {
    run_onednn_matmul(product, sums ? View(*sums) : product.result);
  } catch (const dnnl::error& error) {
    throw Error("oneDNN failed on a bf16 product with a result of [{}, {}]: {}; set SPANTRAIN_BF16=widened",
                product.result.rows, product.result.columns, error.what());
  }
}

bool onednn_has_amx() { return dnnl::get_effective_cpu_isa() == dnnl::cpu_isa::avx512_core_amx; }

}  // namespace spantrain::kernels
