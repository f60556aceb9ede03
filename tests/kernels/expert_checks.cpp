#include <doctest/doctest.h>

#include "kernels/expert_mix/expert_mix.h"
#include "kernels/expert_sort/expert_sort.h"
#include "kernels/total/total.h"
#include "tests/kernels/checks.h"
#include "tests/reference/experts.h"

namespace spantrain::testing {
namespace {

// A normalised weight's gradient is a difference, which leaves rounding where the true value is zero.
constexpr Tolerance kShareTolerance{.absolute = 1e-6};

Matrix draw_logits(Trial& trial, const ExpertCase& shape) {
  const Index rows = starts_of(shape.lengths).back();
  if (!shape.tied) return trial.normal(rows, shape.experts, shape.deviation);
  return trial.draw(rows, shape.experts, [](Random& random) { return static_cast<double>(random.below(3)); });
}

}  // namespace

void check_expert_choice(Trial& trial, const ExpertCase& shape) {
  const Matrix logits = draw_logits(trial, shape);
  const Matrix bias = trial.normal(1, shape.experts, shape.tied ? 0 : shape.bias_deviation, shape.bias);
  const Matrix scores = reference::sigmoid(logits);
  const IndexMatrix experts = reference::chosen_experts(scores, bias, shape.top_k, shape.choice);
  const Matrix weights = reference::expert_weights(scores, experts, shape.choice);
  const Matrix d_weights = trial.normal(weights.rows, weights.columns);
  trial.backpropagate(weights, d_weights);
  const auto run_kernels = [&](Operands& on) {
    kernels::expert_choice_forward(on.input(logits), on.input(bias), shape.choice, on.output("experts", experts),
                                   on.output("weights", weights));
    kernels::expert_choice_backward(on.input(logits), on.input(experts), shape.choice, on.input(d_weights),
                                    on.output("d_logits", trial.gradient(logits)));
  };
  Trial::run(run_kernels, kShareTolerance);
}

void check_softmax_expert_choice(Trial& trial, const ExpertCase& shape) {
  constexpr kernels::ExpertChoice kChoice{.softmax = true};
  const Matrix logits = draw_logits(trial, shape);
  const IndexMatrix experts = reference::chosen_experts(logits, Matrix(1, shape.experts), shape.top_k, {});
  const Matrix weights = reference::softmax_weights(logits, experts);
  const Matrix d_weights = trial.normal(weights.rows, weights.columns);
  trial.backpropagate(weights, d_weights);
  const auto run_kernels = [&](Operands& on) {
    kernels::expert_choice_forward(on.input(logits), {}, kChoice, on.output("experts", experts),
                                   on.output("weights", weights));
    kernels::expert_choice_backward(on.input(logits), on.input(experts), kChoice, on.input(d_weights),
                                    on.output("d_logits", trial.gradient(logits)));
  };
  Trial::run(run_kernels, kShareTolerance);
}

void check_expert_balance_loss(Trial& trial, const ExpertCase& shape) {
  constexpr float kScale = 64;
  const std::vector<Index> starts = starts_of(shape.lengths);
  const Matrix logits = draw_logits(trial, shape);
  const Matrix losses = reference::expert_balance_loss(reference::sigmoid(logits), shape.top_k, starts);
  trial.backpropagate(losses, Matrix(losses.rows, 1, kScale));
  const auto run_kernels = [&](Operands& on) {
    kernels::expert_balance_loss(on.input(logits), shape.top_k, starts, kScale, on.output("losses", losses),
                                 on.added_to("d_logits", trial.gradient(logits)));
  };
  Trial::run(run_kernels, kShareTolerance);

  // The gradients again, from two parts of each sequence.
  const IndexMatrix best =
      reference::chosen_experts(reference::sigmoid(logits), Matrix(1, logits.columns), shape.top_k, {});
  const auto run_in_parts = [&](Operands& on) {
    const View all = on.input(logits);
    const View d_all = on.added_to("d_logits", trial.gradient(logits));
    for (size_t i = 0; i + 1 < starts.size(); ++i) {
      std::vector<Index> counts(logits.columns);
      for (Index at = starts[i] * shape.top_k; at < starts[i + 1] * shape.top_k; ++at) ++counts[best.cells[at]];
      const Index cut = (2 * starts[i] + starts[i + 1]) / 3;
      for (const Range rows : {Range{starts[i], cut}, Range{cut, starts[i + 1]}}) {
        kernels::expert_balance_loss(all.slice_rows(rows), shape.top_k, starts_of({rows.size()}), kScale,
                                     on.scratch(1, 1), d_all.slice_rows(rows), counts);
      }
    }
  };
  Trial::run(run_in_parts, kShareTolerance);
}

void check_expert_sort(Trial& trial, const ExpertCase& shape) {
  const Index rows = starts_of(shape.lengths).back();
  // The last expert gets nothing, and the first ones most.
  const IndexMatrix experts = reference::tabulate<Index>(rows, shape.top_k, [&](Index, Index) {
    return trial.below(1 + trial.below(std::max<Index>(shape.experts - 1, 1)));
  });
  std::vector<Index> order(experts.cells.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, {}, [&](Index choice) { return experts.cells[choice]; });
  IndexMatrix loads(1, shape.experts);
  IndexMatrix tokens(rows * shape.top_k, 1);
  IndexMatrix places(rows, shape.top_k);
  for (Index place = 0; place < tokens.rows; ++place) {
    ++loads(0, experts.cells[order[place]]);
    tokens(place, 0) = order[place] / shape.top_k;
    places.cells[order[place]] = place;
  }
  Trial::run([&](Operands& on) {
    kernels::expert_sort(on.input(experts),
                         {on.output("loads", loads), on.output("tokens", tokens), on.output("places", places)});
  });
}

// Whole numbers whose sum is exact in any order, and needs more bits than two floats have.
void check_total(Trial& trial, const RowsCase& shape) {
  const Matrix x = trial.draw(shape.rows, shape.columns, [](Random& random) {
    return std::ldexp(static_cast<double>(random.below(1 << 20)), static_cast<int>(random.below(2)) * 18);
  });
  double sum = 0;
  for (const reference::Real& cell : x.cells) sum += cell.value;
  float parts[kernels::kTotalParts];
  kernels::split_total(sum, parts);
  CHECK(kernels::joined_total(parts) == sum);
  const Matrix expected = reference::tabulate(1, kernels::kTotalParts, [&](Index, Index i) { return parts[i]; });
  Trial::run([&](Operands& on) { kernels::total(on.input(x), on.output("parts", expected)); }, {.relative = 0});
}

void check_expert_mix(Trial& trial, const RowsCase& shape) {
  const DType type = trial.precision();
  const Index top_k = shape.groups;
  IndexMatrix places(shape.rows, top_k);
  for (Index i = 0; i < std::ssize(places.cells); ++i) {
    places.cells[i] = i;
    std::swap(places.cells[i], places.cells[trial.below(i + 1)]);
  }
  const Matrix outputs = trial.normal(shape.rows * top_k, shape.columns);
  const Matrix weights = trial.normal(shape.rows, top_k);
  const Matrix out = reference::expert_mix(outputs, places, weights);
  const Matrix d_out = trial.normal(out.rows, out.columns);
  trial.backpropagate(out, d_out);
  Trial::run([&](Operands& on) {
    const kernels::MixInputs in{on.input(outputs, type), on.input(places), on.input(weights)};
    kernels::expert_mix_forward(in, on.output("out", out, type));
    kernels::expert_mix_backward(in, on.input(d_out, type), on.output("d_outputs", trial.gradient(outputs), type),
                                 on.output("d_weights", trial.gradient(weights)));
  });
}

}  // namespace spantrain::testing
