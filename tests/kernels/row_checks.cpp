#include "kernels/cross_entropy/cross_entropy.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/embedding/embedding.h"
#include "kernels/gated_norm/gated_norm.h"
#include "kernels/linear/linear.h"
#include "kernels/rms_norm/rms_norm.h"
#include "kernels/squared_relu/squared_relu.h"
#include "tests/kernels/checks.h"
#include "tests/reference/row_ops.h"

namespace spantrain::testing {
namespace {

using reference::tabulate;

constexpr float kEpsilon = 1e-5F;

IndexMatrix draw_indices(Trial& trial, Index rows, Index columns, Index bound) {
  return tabulate<Index>(rows, columns, [&](Index, Index) { return trial.below(bound); });
}

}  // namespace

void check_elementwise(Trial& trial, const RowsCase& shape) {
  const DType type = trial.precision();
  const Matrix a = trial.normal(shape.rows, shape.columns);
  const Matrix b = trial.normal(shape.rows, shape.columns);
  const Matrix sum = reference::add(a, b);
  constexpr float kFactor = -0.3F;
  const Matrix scaled = tabulate(a.rows, a.columns, [&](Index i, Index j) { return kFactor * a(i, j); });
  const IndexMatrix indices = draw_indices(trial, shape.rows, shape.columns, Index{1} << 40);
  Trial::run([&](Operands& on) {
    kernels::clear(on.output("cleared", Matrix(shape.rows, shape.columns), type));
    kernels::clear(on.output("cleared indices", IndexMatrix(shape.rows, shape.columns)));
    kernels::copy(on.input(a, type), on.output("copy", a, type));
    kernels::copy(on.input(indices), on.output("copied indices", indices));
    kernels::add(on.input(a, type), on.input(b, type), on.output("sum", sum, type));
    const View left = on.updated("sum in place of a", a, sum, type);
    kernels::add(left, on.input(b, type), left);
    const View right = on.updated("sum in place of b", b, sum, type);
    kernels::add(on.input(a, type), right, right);
    kernels::scale(on.input(a, type), kFactor, on.output("scaled", scaled, type));
    const View both = on.updated("scaled in place", a, scaled, type);
    kernels::scale(both, kFactor, both);
  });
}

void check_conversion(Trial& trial, const RowsCase& shape) {
  const Matrix wide = trial.normal(shape.rows, shape.columns);
  const Matrix narrow = tabulate(
      wide.rows, wide.columns, [&](Index i, Index j) { return reference::rounded_to(DType::bf16, wide(i, j).value); });
  const auto run_kernels = [&](Operands& on) {
    const View rounded = on.output("rounded", narrow, DType::bf16);
    kernels::copy(on.input(wide), rounded);
    kernels::copy(rounded, on.output("widened", narrow));
  };
  Trial::run(run_kernels, {.relative = 0});
}

void check_embedding(Trial& trial, const RowsCase& shape) {
  const DType type = trial.precision();
  constexpr Index kVocabulary = 23;  // few, so that ids repeat
  const Matrix table = trial.normal(kVocabulary, shape.columns);
  const IndexMatrix index_table = draw_indices(trial, kVocabulary, shape.columns, Index{1} << 40);
  const IndexMatrix ids = draw_indices(trial, shape.rows, 1, kVocabulary);
  const Matrix out = reference::embedding(table, ids);
  const Matrix d_out = trial.normal(shape.rows, shape.columns);
  trial.backpropagate(out, d_out);
  Trial::run([&](Operands& on) {
    kernels::embedding_forward(on.input(table, type), on.input(ids), on.output("out", out, type));
    kernels::embedding_forward(on.input(index_table), on.input(ids),
                               on.output("picked indices", reference::embedding(index_table, ids)));
    kernels::embedding_backward(on.input(ids), on.input(d_out, type), on.added_to("d_table", trial.gradient(table)));
    kernels::embedding_backward(on.input(ids), on.input(d_out, type),
                                on.added_to("d_table of activations", trial.gradient(table), type));
  });
}

void check_squared_relu(Trial& trial, const RowsCase& shape) {
  const DType type = trial.precision();
  const Matrix x = trial.normal(shape.rows, shape.columns, shape.deviation);
  const Matrix y = reference::squared_relu(x);
  const Matrix d_y = trial.normal(shape.rows, shape.columns);
  trial.backpropagate(y, d_y);
  Trial::run([&](Operands& on) {
    kernels::squared_relu_forward(on.input(x, type), on.output("y", y, type));
    kernels::squared_relu_backward(on.input(x, type), on.input(d_y, type), on.output("d_x", trial.gradient(x), type));
  });
}

void check_rms_norm(Trial& trial, const RowsCase& shape) {
  const DType type = trial.precision();
  const Matrix x = trial.normal(shape.rows, shape.columns, shape.deviation);
  const Matrix weight = trial.normal(1, shape.columns);
  const Matrix y = reference::rms_norm(x, weight, kEpsilon);
  const Matrix d_y = trial.normal(shape.rows, shape.columns);
  trial.backpropagate(y, d_y);
  Trial::run([&](Operands& on) {
    kernels::rms_norm_forward(on.input(x, type), on.input(weight), kEpsilon, on.output("y", y, type));
    for (const bool accumulate : {false, true}) {
      kernels::rms_norm_backward(on.input(x, type), on.input(weight), kEpsilon, on.input(d_y, type),
                                 on.written_or_added_to(accumulate, "d_x", trial.gradient(x), type), accumulate,
                                 on.added_to("d_weight", trial.gradient(weight)));
    }
  });
}

void check_gated_norm(Trial& trial, const RowsCase& shape) {
  const DType type = trial.precision();
  const Matrix x = trial.normal(shape.rows, shape.columns);
  const Matrix z = trial.normal(shape.rows, shape.columns, shape.deviation);
  const Matrix weight = trial.normal(1, shape.columns);
  const Matrix y = reference::gated_norm(x, z, weight, kEpsilon, shape.groups);
  const Matrix d_y = trial.normal(shape.rows, shape.columns);
  trial.backpropagate(y, d_y);
  Trial::run([&](Operands& on) {
    const kernels::GatedNormInputs in{on.input(x, type), on.input(z, type), on.input(weight), shape.groups, kEpsilon};
    kernels::gated_norm_forward(in, on.output("y", y, type));
    kernels::gated_norm_backward(in, on.input(d_y, type), on.output("d_x", trial.gradient(x), type),
                                 on.output("d_z", trial.gradient(z), type),
                                 on.added_to("d_weight", trial.gradient(weight)));
  });
}

void check_cross_entropy(Trial& trial, const RowsCase& shape) {
  constexpr float kScale = 0.25F;
  // Rounded, so that logits tie; below zero, so that a zero in a vector's spare lanes would win.
  const Matrix logits = trial.draw(shape.rows, shape.columns,
                                   [&](Random& random) { return std::round(shape.deviation * (random.normal() - 6)); });
  const IndexMatrix targets = draw_indices(trial, shape.rows, 1, shape.columns);
  const Matrix scores = reference::cross_entropy(logits, targets);
  trial.backpropagate(scores, Matrix(shape.rows, 2, kScale));
  Trial::run([&](Operands& on) {
    kernels::cross_entropy(on.updated("d_logits", logits, trial.gradient(logits)), on.input(targets), kScale,
                           on.output("scores", scores));
  });
}

void check_linear(Trial& trial, const LinearCase& shape) {
  const DType type = trial.precision();
  const Matrix x = trial.normal(shape.rows, shape.in);
  const Matrix weight = trial.normal(shape.out, shape.in);
  const Matrix y = reference::linear(x, weight);
  const Matrix d_y = trial.normal(shape.rows, shape.out);
  trial.backpropagate(y, d_y);
  const Matrix d_x = trial.gradient(x);
  const Matrix d_weight = trial.gradient(weight);
  Trial::run([&](Operands& on) {
    const View weight_view = on.input(weight, type);
    for (const bool accumulate : {false, true}) {
      kernels::linear_forward(on.input(x, type), weight_view, on.written_or_added_to(accumulate, "y", y, type),
                              accumulate);
      kernels::linear_backward_input(on.input(d_y, type), weight_view,
                                     on.written_or_added_to(accumulate, "d_x", d_x, type), accumulate);
    }
    kernels::linear_backward_weight(on.input(d_y, type), on.input(x, type), on.added_to("d_weight", d_weight));
  });
}

void check_adamw(Trial& trial, const AdamWCase& shape) {
  const Matrix gradients = trial.normal(1, shape.size);
  // Weights as small as one update, so that the tolerance applies to the update.
  const reference::AdamWState before{trial.normal(1, shape.size, shape.step.lr), trial.normal(1, shape.size),
                                     trial.draw(1, shape.size, [](Random& random) { return random.uniform(); })};
  const reference::AdamWState after = reference::adamw(shape.step, gradients, before);
  const Matrix squares(1, 1, dot(gradients.cells, gradients.cells));
  Trial::run([&](Operands& on) {
    kernels::add_sum_of_squares(on.input(gradients), on.added_to("sum of squares", squares));
    // As three parameters, so that a task's share of the elements starts and ends inside them.
    std::vector<kernels::AdamWTensors> parameters;
    for (Index i = 0; i < 3; ++i) {
      parameters.push_back({shape.step, on.updated("weights", before.weights, after.weights),
                            on.updated("gradients", gradients, Matrix(1, shape.size)),
                            on.updated("first moment", before.first_moment, after.first_moment),
                            on.updated("second moment", before.second_moment, after.second_moment),
                            trial.precision() == DType::bf16 && i != 1
                                ? on.output("rounded weights", after.weights, DType::bf16)
                                : View()});
    }
    kernels::adamw_update(parameters);
  });
}

}  // namespace spantrain::testing
