#include "layers/flat_param.h"

#include <algorithm>

namespace spantrain::inline layers {

Shard Shard::of(Range place) const {
  const Index begin = std::max(range.begin, place.begin);
  const Index end = std::min(range.end, place.end);
  if (end <= begin) return {{}, values.slice_columns({})};
  return {{begin - place.begin, end - place.begin}, values.slice_columns({begin - range.begin, end - range.begin})};
}

void FlatParam::allocate(const Tensor& trained) {
  const Device device = trained.device();
  const bool has_copy = trains && dtype != DType::fp32;
  kept_weights = {kept(),
                  trains && !has_copy ? trained : Tensor::zeros(1, kept().size(), dtype, device, Purpose::weights)};
  masters = {owned(), has_copy ? trained : kept_weights.of(owned()).values};
  weights =
      sharding == Sharding::full ? Tensor::released(1, size, dtype, device, Purpose::weights) : kept_weights.values;
}

void FlatParam::allocate_gradients(const Tensor& memory) {
  kept_gradients = {kept(), memory};
  gradients =
      sharding == Sharding::full ? Tensor::released(1, size, DType::fp32, memory.device(), Purpose::gradients) : memory;
}

}  // namespace spantrain::inline layers
