#include <doctest/doctest.h>

#include <algorithm>

#include "kernels/linear/linear.h"
#include "tests/kernels/checks.h"
#include "tests/reference/row_ops.h"

namespace spantrain::testing {
namespace {

// A gradient has the type of its value, except a weight's.
struct LinearTypes {
  DType x;
  DType weight;
  DType y;
};

void in_every_mix(const std::function<void(const LinearTypes&)>& check) {
  for (int mix = 0; mix < 8; ++mix) {
    const auto type = [mix](int bit) { return (mix & bit) != 0 ? DType::bf16 : DType::fp32; };
    INFO(fmt::format("x in {}, weight in {}, y in {}", name_of(type(1)), name_of(type(2)), name_of(type(4))));
    check({type(1), type(2), type(4)});
  }
}

Matrix normal_in(DType type, Trial& trial, Index rows, Index columns) {
  return trial.draw(rows, columns, [type](Random& random) { return reference::rounded_to(type, random.normal()); });
}

// Row i of the result has the weight of its group. A group that is left out has zeros.
Matrix grouped_reference(const Matrix& x, std::span<const Matrix> weights, std::span<const Index> starts, Index out) {
  return reference::tabulate(x.rows, out, [&](Index i, Index j) {
    const Matrix& weight = weights[std::ranges::upper_bound(starts, i) - starts.begin() - 1];
    return weight.rows > 0 ? dot(x.row(i), weight.row(j)) : 0;
  });
}

void check_grouped_linear_in(const LinearTypes& types, Trial& trial, const GroupedLinearCase& shape) {
  const std::vector<Index> starts = starts_of(shape.heights);
  const Matrix x = normal_in(types.x, trial, starts.back(), shape.in);
  std::vector<Matrix> weights(shape.heights.size());
  for (Index group = 0; group < std::ssize(weights); ++group) {
    if (std::ranges::count(shape.without_weight, group) > 0) continue;
    weights[group] = normal_in(types.weight, trial, shape.out, shape.in);
  }
  const Matrix y = grouped_reference(x, weights, starts, shape.out);
  const Matrix d_y = normal_in(types.y, trial, y.rows, y.columns);
  trial.backpropagate(y, d_y);
  Trial::run([&](Operands& on) {
    std::vector<kernels::LinearGroup> groups;
    std::vector<kernels::LinearGroup> d_groups;
    for (size_t group = 0; group < weights.size(); ++group) {
      if (weights[group].rows == 0) continue;
      const Range rows{starts[group], starts[group + 1]};
      groups.push_back({rows, on.input(weights[group], types.weight)});
      d_groups.push_back({rows, on.added_to("d_weight", trial.gradient(weights[group]))});
    }
    const View x_view = on.input(x, types.x);
    const View d_y_view = on.input(d_y, types.y);
    for (const bool accumulate : {false, true}) {
      kernels::grouped_linear_forward(x_view, groups, on.written_or_added_to(accumulate, "y", y, types.y), accumulate);
      const View d_x = on.written_or_added_to(accumulate, "d_x", trial.gradient(x), types.x);
      kernels::grouped_linear_backward_input(d_y_view, groups, d_x, accumulate);
    }
    kernels::grouped_linear_backward_weight(d_y_view, x_view, d_groups);
  });
}

// A router's choice turns on the last bits of its weights.
void check_weight_keeps_every_bit(Trial& trial, const LinearCase& shape) {
  const Matrix weight = trial.normal(shape.out, shape.in);
  const Matrix x = reference::tabulate(shape.rows, shape.in, [](Index i, Index j) { return i == j ? 1.0 : 0.0; });
  const Matrix y = reference::linear(x, weight);
  Trial::run(
      [&](Operands& on) { kernels::linear_forward(on.input(x, DType::bf16), on.input(weight), on.output("y", y)); },
      {.relative = 0});
}

}  // namespace

void check_linear_in_mixed_types(Trial& trial, const LinearCase& shape) {
  in_every_mix([&](const LinearTypes& types) {
    const Matrix x = normal_in(types.x, trial, shape.rows, shape.in);
    const Matrix weight = normal_in(types.weight, trial, shape.out, shape.in);
    const Matrix y = reference::linear(x, weight);
    const Matrix d_y = normal_in(types.y, trial, shape.rows, shape.out);
    trial.backpropagate(y, d_y);
    Trial::run([&](Operands& on) {
      const View x_view = on.input(x, types.x);
      const View weight_view = on.input(weight, types.weight);
      const View d_y_view = on.input(d_y, types.y);
      for (const bool accumulate : {false, true}) {
        kernels::linear_forward(x_view, weight_view, on.written_or_added_to(accumulate, "y", y, types.y), accumulate);
        const View d_x = on.written_or_added_to(accumulate, "d_x", trial.gradient(x), types.x);
        kernels::linear_backward_input(d_y_view, weight_view, d_x, accumulate);
      }
      kernels::linear_backward_weight(d_y_view, x_view, on.added_to("d_weight", trial.gradient(weight)));
    });
  });
  check_weight_keeps_every_bit(trial, shape);
}

void check_grouped_linear(Trial& trial, const GroupedLinearCase& shape) {
  in_every_mix([&](const LinearTypes& types) { check_grouped_linear_in(types, trial, shape); });
}

}  // namespace spantrain::testing
