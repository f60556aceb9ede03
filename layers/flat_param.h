// A flat buffer of parameters that are all held alike: the unit of sharding, and of every collective.
#pragma once

#include "autograd/tensor.h"
#include "layers/parallel_config.h"

namespace spantrain::inline layers {

// Some adjacent elements of a flat whole.
struct Shard {
  Range range;
  Tensor values;  // [1, range.size()]

  // What it has of the whole's elements `place`, as a shard of those. It may be empty.
  Shard of(Range place) const;
};

struct FlatParam {
  DType dtype = DType::fp32;
  bool trains = false;
  Sharding sharding = Sharding::none;
  Index size = 0;  // padded, so that every rank's part is as large
  Range part;      // this rank's

  // Whole, for ops. Under full sharding they are released except while a pass is at their layer.
  Tensor weights;
  Tensor gradients;
  // What the rank keeps of both between passes.
  Shard kept_weights;
  Shard kept_gradients;
  // What it updates and saves: a shard of kept_weights, unless those are bf16 and train.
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
