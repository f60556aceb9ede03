// AdamW, or Muon for the layers' matrices, with clipping by the global norm. Each rank updates the elements that it
// owns.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "checkpoints/checkpoint.h"
#include "config/recipe.h"
#include "layers/model.h"
#include "trainer/step/muon.h"

namespace spantrain::inline step {

// For a model that is spread over ranks, gradient_norm(), update() and first_non_finite() are collective.
class Optimizer {
 public:
  // Allocates the gradients of `model`, which must outlive the optimizer. Frozen parameters get no moments.
  explicit Optimizer(Model& model);

  double gradient_norm() const;
  // Updates the parameters that are being trained, and clears their gradients. Vectors get no weight decay.
  void update(const OptimizerRecipe& settings, double lr, double gradient_norm, bool search_only = false);

  // Call this instead of update() for a skipped step.
  void clear_gradients();

  // Names the first tensor with an element that is not finite. Weights and moments are looked at before gradients,
  // and frozen weights not at all.
  std::optional<std::string> first_non_finite() const;

  // The moments of the parameters that have been updated. The result refers to this optimizer's tensors.
  std::vector<StoredMoments> moments() const;
  void load_moments(const std::vector<StoredMoments>& moments);

 private:
  // What this rank owns of one parameter.
  struct Slot {
    const Parameter* parameter;
    Tensor weights;
    Tensor gradients;
    Tensor first;
    Tensor second;
    Tensor rounded;     // the bf16 copy of the weights, if there is one
    Index shard_size;   // of its FlatParam
    Index updates = 0;  // per parameter, since the search may start training in a later stage
  };

  void add_slots(ParameterGroup& group, Index flat_number);
  static void add_matrices(const Slot& slot, const kernels::AdamWStep& step, std::vector<MuonMatrix>& matrices);
  double sum_of_squares(std::span<const Tensor> tensors) const;
  bool is_finite(const Tensor& tensor) const;

  Model& model_;
  std::vector<Tensor> gradient_parts_;  // each element belongs to exactly one rank
  std::vector<Slot> slots_;
  Tensor sum_of_squares_;
};

}  // namespace spantrain::inline step
