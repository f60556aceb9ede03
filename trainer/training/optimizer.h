// AdamW with clipping by the global norm.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "checkpoints/checkpoint.h"
#include "layers/model.h"
#include "trainer/recipe/recipe.h"

namespace spantrain {

class Optimizer {
 public:
  // Gives `model`, which must outlive the optimizer, its gradients.
  explicit Optimizer(Model& model);

  double gradient_norm() const;
  // Updates the parameters that are being trained, and clears their gradients. Vectors get no weight decay.
  void update(const OptimizerRecipe& settings, double lr, double gradient_norm);

  // Names the first tensor with an element that is not finite. Weights and moments are looked at before gradients.
  std::optional<std::string> first_non_finite() const;

  // Of the parameters that have been updated. The result reads from this optimizer.
  std::vector<StoredMoments> moments() const;
  void load_moments(const std::vector<StoredMoments>& moments);

 private:
  // One parameter's part of its group's flat buffers.
  struct Slot {
    const Parameter* parameter;
    Tensor weights;
    Tensor gradients;
    Tensor first;
    Tensor second;
    Index updates = 0;  // a search query's count starts late
  };

  std::vector<Tensor> group_gradients_;
  std::vector<Slot> slots_;
  Tensor sum_of_squares_;
};

}  // namespace spantrain
