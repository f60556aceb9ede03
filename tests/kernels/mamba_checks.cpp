#include <array>

#include "kernels/advance_state/advance_state.h"
#include "kernels/causal_conv/causal_conv.h"
#include "kernels/cpu/bf16_path.h"
#include "kernels/elementwise/elementwise.h"
#include "tests/kernels/checks.h"
#include "tests/reference/mamba.h"

namespace spantrain::testing {
namespace {

struct ConvValues {
  Matrix x, weight, bias;
};

ConvValues draw_conv(Trial& trial, const ConvCase& shape, Index rows) {
  return {trial.normal(rows, shape.channels), trial.normal(shape.channels, shape.taps),
          shape.bias ? trial.normal(1, shape.channels) : Matrix()};
}

reference::ScanInputs draw_scan(Trial& trial, const ScanCase& shape, Index rows) {
  return {.x = trial.normal(rows, shape.heads * shape.head_dim),
          .b = trial.normal(rows, shape.groups * shape.state_size),
          .c = trial.normal(rows, shape.groups * shape.state_size),
          .dt = trial.normal(rows, shape.heads),
          .dt_bias = trial.normal(1, shape.heads, 0.5, shape.dt_bias),
          .a_log = trial.normal(1, shape.heads, 0.3, shape.a_log),
          .d = trial.normal(1, shape.heads, shape.d)};
}

// Tensor cores and the CPU's bf16 tiles take states, decayed values and mixing weights rounded to bf16: two roundings
// on any path.
void allow_for_tensor_cores(Operands& on, const ScanCase& shape, DType type) {
  const bool rounds = on.device() == Device::cuda
                          ? shape.state_size % 64 == 0 && (shape.head_dim == 64 || shape.head_dim == 80)
                          : shape.state_size % 2 == 0 && shape.head_dim % 2 == 0 && uses_tiles(kernels::bf16_path());
  if (type == DType::bf16 && rounds) on.widen_tolerance(2 * reference::kBf16Rounding);
}

kernels::ScanOperands place_scan(Operands& on, const reference::ScanInputs& in, DType type) {
  return {on.input(in.x, type), on.input(in.b, type), on.input(in.c, type), on.input(in.dt, type),
          on.input(in.dt_bias), on.input(in.a_log),   on.input(in.d)};
}

kernels::ScanOperands place_scan_gradients(Operands& on, const Trial& trial, const reference::ScanInputs& values,
                                           DType type) {
  return {.x = on.output("d_x", trial.gradient(values.x), type),
          .b = on.output("d_b", trial.gradient(values.b), type),
          .c = on.output("d_c", trial.gradient(values.c), type),
          .dt = on.output("d_dt", trial.gradient(values.dt), type),
          .dt_bias = on.added_to("d_dt_bias", trial.gradient(values.dt_bias)),
          .a_log = on.added_to("d_a_log", trial.gradient(values.a_log)),
          .d = on.added_to("d_d", trial.gradient(values.d))};
}

kernels::ScanOperands rows_of_scan(kernels::ScanOperands all, Range rows) {
  for (View* const view : {&all.x, &all.b, &all.c, &all.dt}) *view = view->slice_rows(rows);
  return all;
}

}  // namespace

void check_causal_conv(Trial& trial, const ConvCase& shape) {
  const DType type = trial.precision();
  const std::vector<Index> starts = starts_of(shape.lengths);
  const ConvValues values = draw_conv(trial, shape, starts.back());
  const Matrix y = reference::causal_conv(values.x, values.weight, values.bias, starts);
  const Matrix d_y = trial.normal(y.rows, y.columns);
  trial.backpropagate(y, d_y);
  Trial::run([&](Operands& on) {
    const kernels::ConvInputs in{on.input(values.x, type), on.input(values.weight), on.input(values.bias), starts};
    kernels::causal_conv_forward(in, {}, on.output("y", y, type));
    kernels::causal_conv_backward(in, on.input(d_y, type), on.output("d_x", trial.gradient(values.x), type),
                                  on.added_to("d_weight", trial.gradient(values.weight)),
                                  on.added_to("d_bias", trial.gradient(values.bias)));
  });
}

void check_causal_conv_in_pieces(Trial& trial, const ConvCase& shape) {
  const DType type = trial.precision();
  const std::vector<Index> cuts = starts_of(shape.lengths);
  const Index rows = cuts.back();
  const Index kept = shape.taps - 1;
  const ConvValues values = draw_conv(trial, shape, rows);
  const Matrix y = reference::causal_conv(values.x, values.weight, values.bias, starts_of({rows}));
  const Matrix last_rows = reference::tabulate(
      kept, shape.channels, [&](Index i, Index j) { return rows - kept + i < 0 ? 0 : values.x(rows - kept + i, j); });
  Trial::run([&](Operands& on) {
    const View x = on.input(values.x, type);
    const View out = on.output("y", y, type);
    const View history = on.updated("history", Matrix(kept, shape.channels), last_rows);
    for (size_t i = 0; i + 1 < cuts.size(); ++i) {
      const Range piece{cuts[i], cuts[i + 1]};
      const std::array<Index, 2> starts{0, piece.size()};
      kernels::causal_conv_forward({x.slice_rows(piece), on.input(values.weight), on.input(values.bias), starts},
                                   history, out.slice_rows(piece));
    }
  });
}

void check_ssd_scan(Trial& trial, const ScanCase& shape) {
  const DType type = trial.precision();
  const std::vector<Index> starts = starts_of(shape.lengths);
  const kernels::ScanSettings settings{shape.groups, shape.step_min, shape.step_max, starts};
  const reference::ScanInputs values = draw_scan(trial, shape, starts.back());
  const reference::ScanResult result = reference::ssd_scan(values, settings);
  const Matrix d_y = trial.normal(result.y.rows, result.y.columns);
  trial.backpropagate(result.y, d_y);
  Trial::run([&](Operands& on) {
    allow_for_tensor_cores(on, shape, type);
    const kernels::ScanOperands in = place_scan(on, values, type);
    const View states = on.output("states", result.states);
    kernels::ssd_scan_forward(in, settings, {}, states, on.output("y", result.y, type));
    kernels::ssd_scan_backward(in, settings, states, on.input(d_y, type), on.scratch(states.rows, states.columns),
                               place_scan_gradients(on, trial, values, type));
  });
}

void check_ssd_scan_in_pieces(Trial& trial, const ScanCase& shape) {
  const DType type = trial.precision();
  const std::vector<Index> cuts = starts_of(shape.lengths);
  const reference::ScanInputs values = draw_scan(trial, shape, cuts.back());
  const reference::ScanResult result =
      reference::ssd_scan(values, {shape.groups, shape.step_min, shape.step_max, starts_of({cuts.back()})});
  const Matrix d_y = trial.normal(result.y.rows, result.y.columns);
  trial.backpropagate(result.y, d_y);
  const Matrix zeros(1, result.last.columns);
  Trial::run([&](Operands& on) {
    allow_for_tensor_cores(on, shape, type);
    const kernels::ScanOperands whole = place_scan(on, values, type);
    const View y = on.output("y", result.y, type);
    const View carried = on.updated("carried state", zeros, result.last);
    const View without_y = on.updated("carried state, without y", zeros, result.last);
    std::vector<View> states;
    for (size_t i = 0; i + 1 < cuts.size(); ++i) {
      const Range piece{cuts[i], cuts[i + 1]};
      const std::array<Index, 2> starts{0, piece.size()};
      const kernels::ScanSettings settings{shape.groups, shape.step_min, shape.step_max, starts};
      states.push_back(on.scratch(kernels::scan_chunk_count(starts, shape.state_size), carried.columns));
      kernels::ssd_scan_forward(rows_of_scan(whole, piece), settings, without_y, states[i], {});
      kernels::ssd_scan_forward(rows_of_scan(whole, piece), settings, carried, states[i], y.slice_rows(piece));
    }

    const View slopes = on.input(d_y, type);
    const kernels::ScanOperands gradients = place_scan_gradients(on, trial, values, type);
    const View d_carried = on.scratch(1, carried.columns);
    kernels::clear(d_carried);
    for (size_t i = states.size(); i-- > 0;) {
      const Range piece{cuts[i], cuts[i + 1]};
      const std::array<Index, 2> starts{0, piece.size()};
      kernels::ssd_scan_backward(rows_of_scan(whole, piece), {shape.groups, shape.step_min, shape.step_max, starts},
                                 states[i], slopes.slice_rows(piece), on.scratch(states[i].rows, carried.columns),
                                 rows_of_scan(gradients, piece), d_carried);
    }
  });
}

void check_advance_state(Trial& trial, const ScanCase& shape) {
  const Index size = shape.head_dim * shape.state_size;
  const Matrix decays = trial.normal(1, shape.heads);
  const Matrix from_zero = trial.normal(1, shape.heads * size);
  const Matrix before = trial.normal(1, from_zero.columns);
  const Matrix after = reference::tabulate(
      1, before.columns, [&](Index, Index i) { return decays(0, i / size) * before(0, i) + from_zero(0, i); });
  Trial::run([&](Operands& on) {
    kernels::advance_state(on.input(decays), on.input(from_zero), on.updated("state", before, after));
  });
}

}  // namespace spantrain::testing
