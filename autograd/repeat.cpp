#include "autograd/repeat.h"

#include "kernels/elementwise/elementwise.h"

namespace spantrain::ops {
namespace {

// Copy `number` of each group, a row for each group.
Tensor copy_of_groups(const Tensor& repeated, Index width, Index times, Index number) {
  return repeated.reshaped(repeated.size() / (width * times), width * times)
      .slice_columns({number * width, (number + 1) * width});
}

}  // namespace

Tensor repeat_columns(const Tensor& x, Index width, Index times) {
  if (times == 1) return x;
  Tensor repeated = x.sibling(x.rows(), x.columns() * times);
  for (Index i = 0; i < times; ++i)
    kernels::copy(x.reshaped(x.size() / width, width), copy_of_groups(repeated, width, times, i));
  return repeated;
}

Variable repeat_columns(Tape& tape, const Variable& x, Index width, Index times) {
  if (times == 1) return x;
  Variable repeated = tape.output(repeat_columns(x.value, width, times));
  tape.record([width, times, d_x = x.gradient, d_repeated = repeated.gradient] {
    const Tensor gradient = d_repeated->take();
    const Tensor sum = gradient.sibling(gradient.size() / (width * times), width);
    const auto part = [&](Index number) { return copy_of_groups(gradient, width, times, number); };
    for (Index i = 1; i < times; ++i) kernels::add(i == 1 ? part(0) : sum, part(i), sum);
    d_x->add(sum.reshaped(gradient.rows(), gradient.columns() / times));
  });
  return repeated;
}

}  // namespace spantrain::ops
