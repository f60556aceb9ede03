// The extension module spantrain._kernels. spantrain/torch.py is its only caller, and allocates every result.
#include <pybind11/pybind11.h>

#include <array>
#include <utility>
#include <vector>

#include "core/text.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/range_attention/range_attention.h"
#include "python/attention_passes.h"
#include "python/dlpack_batch.h"
#include "python/kernel_scope.h"

namespace spantrain::inline python {
namespace {

namespace py = pybind11;

// Some tensors that have the same batch size and KV heads.
template <std::size_t kCount>
class Batches {
 public:
  explicit Batches(const py::sequence& tensors) {
    require(tensors.size() == kCount, "expected {} tensors, got {}", kCount, tensors.size());
    for (std::size_t i = 0; i < kCount; ++i) batches_.emplace_back(py::object(tensors[i]));
  }

  Index size() const { return batches_.front().size(); }
  std::array<View, kCount> operator[](Index number) const {
    std::array<View, kCount> matrices;
    for (std::size_t i = 0; i < kCount; ++i) matrices[i] = batches_[i][number];
    return matrices;
  }

 private:
  std::vector<MatrixBatch> batches_;
};

template <class Tensors>
Tensors named(const std::array<View, 4>& views) {
  return {views[0], views[1], views[2], views[3]};
}

SpanSettings checked_settings(Index top_k, Index window, double backward_factor, double forward_factor,
                              double search_exponent, double span_exponent) {
  const SpanSettings settings{top_k, window, backward_factor, forward_factor, search_exponent, span_exponent};
  try {
    settings.validate();
  } catch (const InputError& error) {
    throw InputError("{}", replace_all(error.what(), "attention.", ""));  // a recipe's keys are arguments here
  }
  return settings;
}

// The queries are the last `length` positions. A matrix has a row for each of them, or for each of them in each head.
ops::QueryLayout layout_for(const AttentionTensors& in, Index length, const SpanSettings& settings) {
  require(length > 0 && length <= in.k.rows && in.k.columns > 0, "{} queries do not fit {} keys", length, in.k.rows);
  std::vector<ops::QueryPlace> places(in.q.rows);
  for (Index row = 0; row < in.q.rows; ++row) {
    const Index position = in.k.rows - length + row % length;
    places[row] = {position, position};
  }
  return {places, &settings, in.q.columns / in.k.columns, in.k.columns, Device::cpu};
}

void superlinear_forward(const Batches<4>& inputs, const Batches<4>& saved, const MatrixBatch& out, Index length,
                         const SpanSettings& settings, int threads) {
  const KernelScope scope(threads);
  const ops::QueryLayout layout = layout_for(named<AttentionTensors>(inputs[0]), length, settings);
  for (Index i = 0; i < inputs.size(); ++i)
    attention_forward(layout, named<AttentionTensors>(inputs[i]), named<SavedTensors>(saved[i]), out[i], length);
}

void superlinear_backward(const Batches<4>& inputs, const Batches<4>& saved, const MatrixBatch& d_out,
                          const Batches<4>& gradients, Index length, const SpanSettings& settings, int threads) {
  const KernelScope scope(threads);
  const ops::QueryLayout layout = layout_for(named<AttentionTensors>(inputs[0]), length, settings);
  for (Index i = 0; i < inputs.size(); ++i) {
    attention_backward(layout, named<AttentionTensors>(inputs[i]), named<SavedTensors>(saved[i]), d_out[i],
                       named<AttentionTensors>(gradients[i]));
  }
}

void range_forward(const Batches<6>& tensors, int threads) {
  const KernelScope scope(threads);
  for (Index i = 0; i < tensors.size(); ++i) {
    const auto [q, k, v, ranges, out, lse] = tensors[i];
    kernels::range_attention_forward({q, k, v, ranges, k.columns}, out, lse);
  }
}

void range_backward(const Batches<10>& tensors, int threads) {
  const KernelScope scope(threads);
  for (Index i = 0; i < tensors.size(); ++i) {
    const auto [q, k, v, ranges, d_out, lse, row_term, d_q, d_k, d_v] = tensors[i];
    for (const View& sum : {d_k, d_v}) kernels::clear(sum);
    kernels::range_attention_backward({q, k, v, ranges, k.columns}, d_out, lse, row_term, {d_q, d_q, d_k, d_v});
  }
}

void raise_value_error(std::exception_ptr thrown) {
  try {
    if (thrown) std::rethrow_exception(std::move(thrown));
  } catch (const InputError& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
  }
}

void define_functions(py::module_& module) {
  py::register_local_exception_translator(raise_value_error);
  py::class_<SpanSettings>(module, "Settings").def(py::init(&checked_settings));
  module.def("superlinear_forward", [](const py::sequence& inputs, const py::sequence& saved, const py::object& out,
                                       Index length, const SpanSettings& settings, int threads) {
    superlinear_forward(Batches<4>(inputs), Batches<4>(saved), MatrixBatch(out), length, settings, threads);
  });
  module.def("superlinear_backward",
             [](const py::sequence& inputs, const py::sequence& saved, const py::object& d_out,
                const py::sequence& gradients, Index length, const SpanSettings& settings, int threads) {
               superlinear_backward(Batches<4>(inputs), Batches<4>(saved), MatrixBatch(d_out), Batches<4>(gradients),
                                    length, settings, threads);
             });
  module.def("range_forward",
             [](const py::sequence& tensors, int threads) { range_forward(Batches<6>(tensors), threads); });
  module.def("range_backward",
             [](const py::sequence& tensors, int threads) { range_backward(Batches<10>(tensors), threads); });
  module.def("prefer_huge_pages", [](const py::object& tensor) { MatrixBatch(tensor).prefer_huge_pages(); });
  module.def("empty_cache", release_idle_host_memory);
}

}  // namespace
}  // namespace spantrain::inline python

PYBIND11_MODULE(_kernels, module) { spantrain::define_functions(module); }
