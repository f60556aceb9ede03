// A flat buffer of parameters with the same dtype, sharding and trainability, like FSDP's FlatParameter. It is the unit
// of sharding, and of every collective.
#pragma once

#include "autograd/tensor.h"
#include "layers/parallel_config.h"

namespace spantrain::inline layers {

// A contiguous range of a flat buffer's elements.
struct Shard {
  Range range;
  Tensor values;  // [1, range.size()]

  // The overlap of this shard with the elements `place`, with its range relative to place.begin. It may be empty.
  Shard of(Range place) const;
};

struct FlatParam {
  DType dtype = DType::fp32;
  bool trains = false;
  Sharding sharding = Sharding::none;
  Index size = 0;  // padded, so that all ranks' parts have the same size
  Range part;      // this rank's

  // The unsharded buffers that ops use. Under full sharding they have memory only while a pass is at their layer.
  Tensor weights;
  Tensor gradients;
  // The parts of those two buffers that this rank stores between passes.
  Shard kept_weights;
  Shard kept_gradients;
  // The weights that this rank updates and saves. They share memory with kept_weights, unless those are bf16 and
  // trained.
  Shard masters;

  Range kept() const { return sharding == Sharding::full ? part : Range{0, size}; }
  Range owned() const { return sharding == Sharding::none ? Range{0, size} : part; }
  // How many fp32 weights it needs for training.
  Index trained_size() const { return !trains ? 0 : dtype == DType::fp32 ? kept().size() : owned().size(); }

  // `trained` is [1, trained_size()].
  void allocate(const Tensor& trained);
  // `memory` is [1, kept().size()].
  void allocate_gradients(const Tensor& memory);
};

}  // namespace spantrain::inline layers
