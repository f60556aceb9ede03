// Gradient checks show that each op is right. This shows that together they teach the search to find a needle.
#include <doctest/doctest.h>

#include "trainer/step/trainer.h"

namespace spantrain {
namespace {

// Filler with two needles at random places, each a key and a value. The prompt ends with one of the keys, and the
// answer is its value, so neither a place nor the look of a needle tells which to fetch.
struct TwoNeedles : SampleSource {
  static constexpr Index kKeys = 2;
  static constexpr Index kValues = 8;
  static constexpr Index kFillers = 4;

  TrainingSample sample(Index number, Index length) const override {
    Random random(1, "needles", number);
    TrainingSample sample;
    while (std::ssize(sample.tokens) < length - 2) sample.tokens.push_back(kKeys + kValues + random.below(kFillers));
    const Index slots = (length - 16) / 2;  // of two tokens, before the last token's window
    const Index slot = random.below(slots);
    const Index other_slot = (slot + 1 + random.below(slots - 1)) % slots;
    const Index key = random.below(kKeys);
    const Index value = kKeys + random.below(kValues);
    sample.tokens[2 * slot] = key;
    sample.tokens[2 * slot + 1] = value;
    sample.tokens[2 * other_slot] = 1 - key;
    sample.tokens[2 * other_slot + 1] = kKeys + random.below(kValues);
    sample.tokens.insert(sample.tokens.end(), {key, value});
    sample.supervised.push_back({length - 1, {2 * slot, 2 * slot + 2}});
    return sample;
  }
  void check_length(Index /*length*/) const override {}
};

constexpr const char* kRetrievalRecipe = R"(
model: {hybrid_override_pattern: "M*", vocab_size: 16, hidden_size: 32, mamba_num_heads: 4, mamba_head_dim: 8,
        ssm_state_size: 8, n_groups: 1, num_attention_heads: 2, num_key_value_heads: 1, head_dim: 16,
        init_scheme: fan_in, initializer_range: 0.3}
attention: {kind: superlinear, top_k: 1, window: 8, backward_factor: 2, forward_factor: 0, router_loss: needle}
optimizer: {lr: 0.01, warmup: 10, schedule: constant}
stages: [{length: 128, steps: 4000, batch: 8, micro_batch: 8}]
)";

TEST_CASE("training raises the search's hit rate far above chance") {
  const Recipe recipe = parse_stored_recipe(kRetrievalRecipe, "test");
  Trainer trainer(recipe, {.config = recipe.model}, Device::cpu);
  trainer.enter_stage(0, false);
  // Every step has new samples, and is scored before its update.
  const auto hit_rate_over = [&](Index steps) {
    StepScore sum;
    for (Index i = 0; i < steps; ++i) {
      const StepData data = make_step_data(TwoNeedles(), recipe.stages[0], recipe.seed, trainer.cursor().samples);
      sum += trainer.step(data).value().score;
    }
    return sum.hit_rate();
  };
  // One span holds at most a fifth of the prompt, and a search that ignores the key can reach little more than half.
  CHECK(hit_rate_over(25) < 0.3);
  // It usually takes a few hundred steps. The limit is generous, since other processors round differently.
  double hit_rate = 0;
  while (hit_rate <= 0.8 && trainer.cursor().step + 50 <= recipe.stages[0].steps) hit_rate = hit_rate_over(50);
  CHECK(hit_rate > 0.8);
}

}  // namespace
}  // namespace spantrain
