#include "kernels/expert_mix/expert_mix.h"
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
