#include "kernels/bias/bias.h"
#include "kernels/rotary/rotary.h"
#include "kernels/swiglu/swiglu.h"
#include "tests/kernels/checks.h"
#include "tests/reference/row_ops.h"

namespace spantrain::testing {

void check_bias(Trial& trial, const RowsCase& shape) {
  const DType type = trial.precision();
  const Matrix x = trial.normal(shape.rows, shape.columns);
  const Matrix bias = trial.normal(1, shape.columns);
  const Matrix y = reference::add_bias(x, bias);
  const Matrix d_y = trial.normal(shape.rows, shape.columns);
  trial.backpropagate(y, d_y);
  Trial::run([&](Operands& on) {
    kernels::bias_forward(on.input(x, type), on.input(bias), on.output("y", y, type));
    const View both = on.updated("y in place", x, y, type);
    kernels::bias_forward(both, on.input(bias), both);
    kernels::bias_backward(on.input(d_y, type), on.added_to("d_bias", trial.gradient(bias)));
  });
}

void check_swiglu(Trial& trial, const RowsCase& shape) {
  const DType type = trial.precision();
  const Matrix gate = trial.normal(shape.rows, shape.columns, shape.deviation);
  const Matrix up = trial.normal(shape.rows, shape.columns);
  const Matrix y = reference::swiglu(gate, up);
  const Matrix d_y = trial.normal(shape.rows, shape.columns);
  trial.backpropagate(y, d_y);
  Trial::run([&](Operands& on) {
    kernels::swiglu_forward(on.input(gate, type), on.input(up, type), on.output("y", y, type));
    kernels::swiglu_backward(on.input(gate, type), on.input(up, type), on.input(d_y, type),
                             on.output("d_gate", trial.gradient(gate), type),
                             on.output("d_up", trial.gradient(up), type));
  });
}

void check_rotary(Trial& trial, const RotaryCase& shape) {
  constexpr double kFactor = 1.25;
  const DType type = trial.precision();
  std::vector<double> frequencies;
  for (Index i = 0; i < shape.pairs; ++i) frequencies.push_back(std::pow(0.7, i));
  const std::vector<float> elements = kernels::rotary_table(frequencies, kFactor);
  Matrix table(kernels::kRotaryTableRows, 2 * shape.pairs);
  table.cells.assign(elements.begin(), elements.end());
  const IndexMatrix positions = reference::tabulate<Index>(shape.rows, shape.position_for_each_head ? shape.heads : 1,
                                                           [&](Index, Index) { return trial.below(shape.length); });
  const Matrix x = trial.normal(shape.rows, shape.heads * shape.head_dim);
  const Matrix y = reference::rotary(x, positions, shape.head_dim, frequencies, kFactor);
  const Matrix d_y = trial.normal(x.rows, x.columns);
  trial.backpropagate(y, d_y);
  Trial::run([&](Operands& on) {
    const kernels::Rotation rotation{on.input(table), on.input(positions), shape.head_dim};
    kernels::rotary_forward(on.input(x, type), rotation, on.output("y", y, type));
    const View both = on.updated("d_x in place", d_y, trial.gradient(x), type);
    kernels::rotary_backward(both, rotation, both);
  });
}

}  // namespace spantrain::testing
