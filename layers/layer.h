#pragma once

#include "autograd/router_loss.h"
#include "layers/parameters.h"

namespace spantrain {

struct MixerState {
  std::vector<Tensor> tensors;
};
struct Pass;
class Layer;

}  // namespace spantrain
