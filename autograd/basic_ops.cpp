#include "autograd/basic_ops.h"

#include <utility>

#include "kernels/elementwise/elementwise.h"
#include "kernels/embedding/embedding.h"
#include "kernels/linear/linear.h"
#include "kernels/rms_norm/rms_norm.h"
#include "kernels/squared_relu/squared_relu.h"

namespace spantrain::ops {
namespace {

Variable output_like(const Tape& tape, const Variable& x) {
  return tape.output(x.value.sibling(x.value.rows(), x.value.columns()));
}

std::vector<Variable> split_into(Tape& tape, const Variable& whole, std::span<const Index> sizes, bool by_rows) {
  std::vector<Variable> parts;
  std::vector<Gradient::Ptr> d_parts;
  Range rows{0, whole.value.rows()};
  Range columns{0, whole.value.columns()};
  Range& cut = by_rows ? rows : columns;
  const Index total = std::exchange(cut.end, 0);
  for (const Index size : sizes) {
    cut = {cut.end, cut.end + size};
    d_parts.push_back(tape.recording() ? Gradient::part_of(whole.gradient, rows, columns) : nullptr);
    parts.push_back({whole.value.slice_rows(rows).slice_columns(columns), d_parts.back()});
  }
  ensure(cut.end == total, "split: the parts cover {} of {}", cut.end, total);
  tape.record([d_parts, d_whole = whole.gradient] {
    for (const Gradient::Ptr& part : d_parts) part->take();  // clears the block of a part that nothing used
    d_whole->commit(d_whole->target());
  });
  return parts;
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
  const Tensor rows = Tensor::of_indices(ids, 1, table.value.device());
  Variable picked = tape.output(table.value.sibling(rows.rows(), table.value.columns()));
  kernels::embedding_forward(table.value, rows, picked.value);
  tape.record([rows, d_table = table.gradient, d_picked = picked.gradient] {
    if (d_table != nullptr) kernels::embedding_backward(rows, d_picked->take(), d_table->sum());
  });
  return picked;
}

std::vector<Variable> split(Tape& tape, const Variable& whole, std::initializer_list<Index> widths) {
  return split_into(tape, whole, widths, false);
}

std::vector<Variable> split_rows(Tape& tape, const Variable& whole, std::span<const Index> heights) {
  return split_into(tape, whole, heights, true);
}

Variable stack_rows(Tape& tape, std::span<const Variable> parts) {
  Index height = 0;
  for (const Variable& part : parts) height += part.value.rows();
  Variable whole = tape.output(parts.front().value.sibling(height, parts.front().value.columns()));
  std::vector<std::pair<Range, Gradient::Ptr>> d_parts;
  Range rows;
  for (const Variable& part : parts) {
    rows = {rows.end, rows.end + part.value.rows()};
    kernels::copy(part.value, whole.value.slice_rows(rows));
    d_parts.emplace_back(rows, part.gradient);
  }
  tape.record([d_parts, d_whole = whole.gradient] {
    const Tensor gradient = d_whole->take();
    for (const auto& [own_rows, d_part] : d_parts) d_part->add(gradient.slice_rows(own_rows));
  });
  return whole;
}

Variable linear(Tape& tape, const Variable& x, const Variable& weight, std::optional<DType> dtype) {
  Variable y =
      tape.output(Tensor(x.value.rows(), weight.value.rows(), dtype.value_or(x.value.dtype()), x.value.device()));
  kernels::linear_forward(x.value, weight.value, y.value);
  // Only the weight's gradient reads the input, so a frozen weight lets go of it.
  tape.record([input = weight.gradient != nullptr ? x.value : Tensor(), d_x = x.gradient, weight, d_y = y.gradient] {
    const Tensor gradient = d_y->take();
    if (weight.gradient != nullptr) kernels::linear_backward_weight(gradient, input, weight.gradient->sum());
    d_x->contribute([&](const View& to, bool accumulate) {
      kernels::linear_backward_input(gradient, weight.value, to, accumulate);
    });
  });
  return y;
}

Variable rms_norm(Tape& tape, const Variable& x, const Variable& weight, float epsilon) {
  Variable y = output_like(tape, x);
  kernels::rms_norm_forward(x.value, weight.value, epsilon, y.value);
  tape.record([x, weight, epsilon, d_y = y.gradient] {
    x.gradient->contribute([&](const View& d_x, bool accumulate) {
      kernels::rms_norm_backward(x.value, weight.value, epsilon, d_y->take(), d_x, accumulate, weight.gradient_sum());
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

}  // namespace spantrain::ops
