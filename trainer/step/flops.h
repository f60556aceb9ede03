// Counts the arithmetic that training needs.
#pragma once

#include "layers/model.h"

namespace spantrain::inline step {

// Of matrix products, scans and attention, for one sequence whose last `loss_rows` rows carry loss. The backward
// pass counts as twice the forward one, or once for a frozen matrix. A token pays only for the experts that it chooses.
double sequence_flops(Model& model, Index length, Index loss_rows, bool skip_unread_rows);
// The same for a step in which only the search learns.
double router_only_flops(Model& model, Index length, RouterLoss loss);

}  // namespace spantrain::inline step
