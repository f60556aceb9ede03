// What each rank holds of a model. None of this needs the other ranks to exist.
#include <doctest/doctest.h>

#include "tests/layers/odd_model.h"

namespace spantrain::testing {
namespace {

// The parameters' masters of all ranks, end to end; rank 0's alone for one that is not sharded.
Gradients joined_masters(const ModelConfig& config, const Tuning& tuning, Sharding sharding, int ranks) {
  Gradients joined;
  for (int rank = 0; rank < ranks; ++rank) {
    Model model(config, Device::cpu, tuning, {sharding, rank, ranks});
    model.initialise(3);
    for (const Parameter* parameter : model.parameters()) {
      if (rank > 0 && !parameter->sharded) continue;
      const Floats shard = parameter->master.download();
      Floats& whole = joined[parameter->name];
      whole.insert(whole.end(), shard.begin(), shard.end());
    }
  }
  return joined;
}

double state_at_peak(const ModelConfig& config, const ParallelConfig& parallel, bool recompute) {
  Model model(config, Device::meta, {}, parallel);
  model.allocate_gradients();
  const Index before = memory_use(Device::meta).current;
  reset_peak_memory(Device::meta);
  model.forward_backward(batch_of({12}, 2), {.recompute = recompute});
  CHECK(memory_use(Device::meta).current == before);
  const auto bytes = memory_use(Device::meta).at_peak;
  return static_cast<double>(bytes[static_cast<int>(Purpose::weights)] + bytes[static_cast<int>(Purpose::gradients)]);
}

TEST_CASE("the ranks' shards make up the starting weights of one rank") {
  ModelConfig config = odd_config("ME*", kSpans);
  config.vocab_size = 16000;  // ranks meet within a stream of random numbers, and past the first
  for (const Tuning& tuning : {Tuning(), Tuning{.precision = DType::bf16, .frozen = {"experts"}}}) {
    const Gradients wanted = joined_masters(config, tuning, Sharding::none, 1);
    CHECK((joined_masters(config, tuning, Sharding::optimizer, 2) == wanted));
    CHECK((joined_masters(config, tuning, Sharding::full, 11) == wanted));
  }
}

// The weights and gradients at the peak of a step on one of `ranks` ranks, in layers.
double layers_at_peak(Index layers, int ranks, bool recompute) {
  ModelConfig config = odd_config(std::string(layers, '-').c_str(), kDense);
  config.intermediate_size = 4000;
  const double share =
      state_at_peak(config, {Sharding::full, 0, ranks}, recompute) / state_at_peak(config, {}, recompute);
  return share * static_cast<double>(layers);
}

TEST_CASE("under full sharding a step holds its part of every layer, and two layers whole, or one if there are few") {
  for (const bool recompute : {false, true}) {
    CHECK(layers_at_peak(24, 8, recompute) == doctest::Approx(3 + 2).epsilon(0.02));
    CHECK(layers_at_peak(4, 4, recompute) == doctest::Approx(1 + 1).epsilon(0.02));
  }
}

TEST_CASE("a sharded weight cannot be read outside a pass") {
  Model model(odd_config("-", kDense), Device::cpu, {}, {Sharding::full, 1, 2});
  CHECK_THROWS_AS(parameter_of(model, "lm_head.weight").variable.value.download(), Error);
}

}  // namespace
}  // namespace spantrain::testing
