#include "autograd/basic_ops.h"

#include <utility>

#include "kernels/bias/bias.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/embedding/embedding.h"
#include "kernels/linear/linear.h"
#include "kernels/rms_norm/rms_norm.h"
#include "kernels/rotary/rotary.h"
#include "kernels/squared_relu/squared_relu.h"
#include "kernels/swiglu/swiglu.h"

namespace spantrain::ops {
namespace {

Variable output_like(const Tape& tape, const Variable& x) {
  return tape.output(x.value.sibling(x.value.rows(), x.value.columns()));
}

View in_rows_of(Index width, const View& view) {
  return view.columns == width ? view : view.reshaped(view.size() / width, width);
}

// The gradient of an fp32 result, such as the logits, for products with `weight`. Where bf16 products are the faster
// ones it is rounded to a bf16 weight's type, which is the type that it has in PyTorch.
Tensor as_factor_beside(const Tensor& weight, Tensor gradient) {
  if (gradient.dtype() == weight.dtype() || weight.dtype() != DType::bf16) return gradient;
  if (fastest_precision(gradient.device()) != DType::bf16) return gradient;
  Tensor rounded(gradient.rows(), gradient.columns(), DType::bf16, gradient.device());
  kernels::copy(gradient, rounded);
  return rounded;
}

// Records the backward pass of x W^T. `take_gradient` gives the gradient of that product.
template <class TakeGradient>
void record_linear(Tape& tape, const Variable& x, const Variable& weight, TakeGradient take_gradient) {
  // Only the weight's gradient reads the input, so a frozen weight lets go of it.
  tape.record([input = weight.gradient != nullptr ? x.value : Tensor(), d_x = x.gradient, weight, take_gradient] {
    const Tensor gradient = as_factor_beside(weight.value, take_gradient());
    if (weight.gradient != nullptr) kernels::linear_backward_weight(gradient, input, weight.gradient->sum());
    d_x->contribute([&](const View& to, bool accumulate) {
      kernels::linear_backward_input(gradient, weight.value, to, accumulate);
    });
  });
}

}  // namespace

Variable add(Tape& tape, const Variable& a, const Variable& b) {
  Variable sum = output_like(tape, a);
  kernels::add(a.value, b.value, sum.value);
  tape.record([d_a = a.gradient, d_b = b.gradient, d_sum = sum.gradient] {
    Tensor gradient = d_sum->take();
    d_b->contribute([&](const View& to, bool accumulate) {
      accumulate ? kernels::add(to, gradient, to) : kernels::copy(gradient, to);
    });
    d_a->add(std::move(gradient));
  });
  return sum;
}

Variable scaled(Tape& tape, const Variable& x, float factor) {
  Variable y = output_like(tape, x);
  kernels::scale(x.value, factor, y.value);
  tape.record([factor, d_x = x.gradient, d_y = y.gradient] {
    Tensor gradient = d_y->take();
    kernels::scale(gradient, factor, gradient);
    d_x->add(std::move(gradient));
  });
  return y;
}

Variable pick_rows(Tape& tape, const Variable& table, std::span<const Index> ids) {
  return pick_rows(tape, table, Tensor::of_indices(ids, 1, table.value.device()));
}

Variable pick_rows(Tape& tape, const Variable& table, const Tensor& ids) {
  Variable picked = tape.output(table.value.sibling(ids.rows(), table.value.columns()));
  kernels::embedding_forward(table.value, ids, picked.value);
  tape.record([ids, d_table = table.gradient, d_picked = picked.gradient] {
    if (d_table != nullptr) kernels::embedding_backward(ids, d_picked->take(), d_table->sum());
  });
  return picked;
}

Variable embedding(Tape& tape, const Variable& table, std::span<const Index> tokens, std::optional<Index> padding) {
  if (!padding || table.gradient == nullptr || !tape.recording()) return pick_rows(tape, table, tokens);
  // The row may have a gradient already, from a tied head or an earlier batch. It is saved, and put back.
  const Tensor saved(1, table.value.columns(), DType::fp32, table.value.device());
  const Tensor row = table.gradient->sum().slice_rows({*padding, *padding + 1});
  tape.record([saved, row] { kernels::copy(saved, row); });
  Variable picked = pick_rows(tape, table, tokens);
  tape.record([saved, row] { kernels::copy(row, saved); });
  return picked;
}

std::vector<Variable> split(Tape& tape, const Variable& whole, std::initializer_list<Index> widths) {
  std::vector<Variable> parts;
  std::vector<Gradient::Ptr> d_parts;
  const Range rows{0, whole.value.rows()};
  Range columns;
  for (const Index width : widths) {
    columns = {columns.end, columns.end + width};
    d_parts.push_back(tape.recording() ? Gradient::part_of(whole.gradient, rows, columns) : nullptr);
    parts.push_back({whole.value.slice_columns(columns), d_parts.back()});
  }
  ensure(columns.end == whole.value.columns(), "split: the parts cover {} of {}", columns.end, whole.value.columns());
  tape.record([d_parts, d_whole = whole.gradient] {
    for (const Gradient::Ptr& part : d_parts) part->take();  // clears the block of a part that nothing used
    d_whole->commit(d_whole->target());
  });
  return parts;
}

Variable linear(Tape& tape, const Variable& x, const Variable& weight, std::optional<DType> dtype) {
  Variable y =
      tape.output(Tensor(x.value.rows(), weight.value.rows(), dtype.value_or(x.value.dtype()), x.value.device()));
  kernels::linear_forward(x.value, weight.value, y.value);
  record_linear(tape, x, weight, [d_y = y.gradient] { return d_y->take(); });
  return y;
}

// The op that made y runs its backward pass later, and takes the same gradient.
void add_linear(Tape& tape, const Variable& x, const Variable& weight, const Variable& y) {
  kernels::linear_forward(x.value, weight.value, y.value, true);
  record_linear(tape, x, weight, [d_y = y.gradient] { return d_y->sum(); });
}

Variable rounded_weight(const Variable& weight) {
  const Tensor rounded(weight.value.rows(), weight.value.columns(), DType::bf16, weight.value.device());
  kernels::copy(weight.value, rounded);
  return {rounded, weight.gradient};
}

Variable add_bias(Tape& tape, const Variable& x, const Variable& bias) {
  Variable y = output_like(tape, x);
  kernels::bias_forward(x.value, bias.value, y.value);
  tape.record([d_x = x.gradient, d_bias = bias.gradient, d_y = y.gradient] {
    Tensor gradient = d_y->take();
    if (d_bias != nullptr) kernels::bias_backward(gradient, d_bias->sum());
    d_x->add(std::move(gradient));
  });
  return y;
}

Variable rms_norm(Tape& tape, const Variable& x, const Variable& weight, float epsilon) {
  Variable y = output_like(tape, x);
  const Index width = weight.value.columns();
  kernels::rms_norm_forward(in_rows_of(width, x.value), weight.value, epsilon, in_rows_of(width, y.value));
  tape.record([x, weight, width, epsilon, d_y = y.gradient] {
    x.gradient->contribute([&](const View& d_x, bool accumulate) {
      kernels::rms_norm_backward(in_rows_of(width, x.value), weight.value, epsilon, in_rows_of(width, d_y->take()),
                                 in_rows_of(width, d_x), accumulate, weight.gradient_sum());
    });
  });
  return y;
}

Variable squared_relu(Tape& tape, const Variable& x) {
  Variable y = output_like(tape, x);
  kernels::squared_relu_forward(x.value, y.value);
  tape.record([x, d_y = y.gradient] {
    const Tensor d_x = x.gradient->target();
    kernels::squared_relu_backward(x.value, d_y->take(), d_x);
    x.gradient->commit(d_x);
  });
  return y;
}

Variable swiglu(Tape& tape, const Variable& gate, const Variable& up) {
  Variable y = output_like(tape, gate);
  kernels::swiglu_forward(gate.value, up.value, y.value);
  tape.record([gate, up, d_y = y.gradient] {
    const Tensor d_gate = gate.gradient->target();
    const Tensor d_up = up.gradient->target();
    kernels::swiglu_backward(gate.value, up.value, d_y->take(), d_gate, d_up);
    gate.gradient->commit(d_gate);
    up.gradient->commit(d_up);
  });
  return y;
}

Variable rotary(Tape& tape, const Variable& x, const Tensor& table, const Tensor& positions, Index head_dim) {
  Variable y = output_like(tape, x);
  kernels::rotary_forward(x.value, {table, positions, head_dim}, y.value);
  tape.record([table, positions, head_dim, d_x = x.gradient, d_y = y.gradient] {
    Tensor gradient = d_y->take();
    kernels::rotary_backward(gradient, {table, positions, head_dim}, gradient);
    d_x->add(std::move(gradient));
  });
  return y;
}

}  // namespace spantrain::ops
