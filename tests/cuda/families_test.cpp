// Whole models of the families in Llama's mould, on the GPU and on the CPU.
#include <doctest/doctest.h>

#include "checkpoints/config_json.h"
#include "layers/model.h"
#include "tests/checkpoints/tiny_families.h"
#include "tests/support/closeness.h"

namespace spantrain::testing {
namespace {

// The logits of a training pass and of decoding, and then every gradient.
std::vector<float> results_on(Device device, const ModelConfig& config) {
  Model model(config, device);
  model.initialise(5);
  model.allocate_gradients();
  const Batch batch{{3, 2, 9, 4, 2, 17, 8, 1, 5}, {0, 6, 9}, {3, 4, 8}, {2, 17, 0}, {}};
  std::vector<float> results = model.forward_backward(batch, {.keep_logits = true}).logits;
  const auto append = [&](const std::vector<float>& more) { results.insert(results.end(), more.begin(), more.end()); };
  InferenceState state = model.start_sequence(5);
  append(model.extend(state, std::span(batch.tokens).first(4), 1));
  append(model.extend(state, std::span(batch.tokens).last(1), 1));
  for (const Parameter* parameter : model.parameters()) append(parameter->variable.gradient->sum().download());
  return results;
}

TEST_CASE("the families compute on a GPU what they do on the CPU") {
  for (const std::string family : {"llama", "qwen3", "granitemoehybrid"}) {
    CAPTURE(family);
    const ModelConfig config = parse_config(tiny_family_config(family).dump(), "config.json");
    CHECK(relative_error(results_on(choose_device("cuda"), config), results_on(Device::cpu, config)) < 1e-5);
  }
}

}  // namespace
}  // namespace spantrain::testing
