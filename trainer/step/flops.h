// Counts the arithmetic that training needs.
#pragma once

#include "layers/model.h"

namespace spantrain::inline step {

// The FLOPs of matrix products, scans and attention, for one sequence whose last `loss_rows` positions carry loss. The
// backward pass counts as twice the forward pass, or once for a frozen matrix. Only a token's chosen experts count.
double sequence_flops(Model& model, Index length, Index loss_rows, bool skip_unread_rows);
// The same for a step in which only the search learns.
double router_only_flops(Model& model, Index length, RouterLoss loss);

}  // namespace spantrain::inline step
