// The training step and its parts.
#include <doctest/doctest.h>

#include <cmath>
#include <map>
#include <set>

#include "kernels/profile.h"
#include "trainer/step/estimate.h"
#include "trainer/step/flops.h"
#include "trainer/step/trainer.h"

namespace spantrain {
namespace {

using doctest::Approx;
using doctest::Contains;
using Weights = std::map<std::string, std::vector<float>>;

// Random tokens, with prompts and answers of unequal lengths.
struct RandomSamples : SampleSource {
  TrainingSample sample(Index number, Index length) const override {
    require(number < failing_number, "no sample {}", number);
    Random random(1, "sample", number);
    TrainingSample sample;
    for (Index count = length - random.below(8); count > 0; --count) sample.tokens.push_back(random.below(32));
    for (Index left = 1 + number % 8; left > 0; --left)
      sample.supervised.push_back({std::ssize(sample.tokens) - left, {3, 6}});
    return sample;
  }
  void check_length(Index /*length*/) const override {}

  Index failing_number = 1000;
};

// `more` is further top-level keys.
Recipe recipe_with(const std::string& stages, const std::string& more = "") {
  return parse_stored_recipe(R"(
model: {hybrid_override_pattern: "M*EM*-", vocab_size: 32, hidden_size: 16, intermediate_size: 24, mamba_num_heads: 2,
        mamba_head_dim: 8, ssm_state_size: 4, n_groups: 1, num_attention_heads: 2, num_key_value_heads: 1, head_dim: 8,
        initializer_range: 0.3, n_routed_experts: 4, moe_intermediate_size: 8, moe_shared_expert_intermediate_size: 12}
attention: {window: 8, backward_factor: 2, forward_factor: 0, router_loss: needle}
optimizer: {lr: 0.01, warmup: 0, schedule: constant}
stages: )" + stages + "\n" + more,
                             "test");
}

struct Training {
  explicit Training(const std::string& stages, const std::string& more = "")
      : recipe(recipe_with(stages, more)), trainer(recipe, {.config = recipe.model}, Device::cpu) {}

  StepReport step(bool recompute = false) {
    const Index stage = next_stage(recipe, trainer.cursor()).value();
    trainer.enter_stage(stage, recompute);
    const Index first = trainer.cursor().samples;
    return trainer.step(make_step_data(RandomSamples(), recipe.stages[stage], recipe.seed, first)).value();
  }

  Weights weights() {
    Weights all;
    for (const Parameter* parameter : trainer.model().parameters())
      all[parameter->name] = parameter->variable.value.download();
    return all;
  }

  Recipe recipe;
  Trainer trainer;
};

// The first sample has needles, and the others are plain text with loss on every token.
struct MostlyText : RandomSamples {
  TrainingSample sample(Index number, Index length) const override {
    TrainingSample sample = RandomSamples::sample(number, length);
    if (number == 0) return sample;
    sample.supervised.clear();
    for (Index position = 1; position < std::ssize(sample.tokens); ++position)
      sample.supervised.push_back({position, {}});
    return sample;
  }
};

TEST_CASE("rows of plain text neither dilute the needle loss nor cost it any work") {
  const auto step_of = [](Index batch, Index first_sample) {
    Training training(fmt::format("[{{length: 48, steps: 1, batch: {}, attention: {{router_only: true}}}}]", batch));
    training.trainer.enter_stage(0, false);
    KernelProfile profile;
    const ProfileListener listener(profile);
    const StepReport report =
        training.trainer.step(make_step_data(MostlyText(), training.recipe.stages[0], 1, first_sample)).value();
    return std::pair(report, profile.contains("router_loss"));
  };
  const auto [alone, alone_was_judged] = step_of(1, 0);
  const StepReport mixed = step_of(4, 0).first;
  CHECK(alone_was_judged);
  CHECK(*alone.router_loss > 0.1);
  CHECK(*mixed.router_loss == Approx(*alone.router_loss));
  CHECK(mixed.gradient_norm == Approx(alone.gradient_norm));

  const auto [text, text_was_judged] = step_of(3, 1);
  CHECK(*text.router_loss == 0);
  CHECK_FALSE(text_was_judged);
}

TEST_CASE("a router_only stage moves the search queries and nothing else, whatever the momentum and decay") {
  Training training(
      "[{length: 48, steps: 1, batch: 2}, {length: 48, steps: 1, batch: 2, attention: {router_only: true}, "
      "optimizer: {weight_decay: 0.1}, moe: {bias_rate: 0.1}}]");
  training.step();
  const Weights before = training.weights();
  const StepReport report = training.step();
  CHECK(report.score.loss == *report.router_loss);
  for (const auto& named : training.weights())
    CHECK_MESSAGE((named.second != before.at(named.first)) == name_matches("search_proj", named.first), named.first);
}

TEST_CASE("1x8, 2x4, 8x1 and an uneven split take the same steps, with answers of unequal length") {
  const auto stages = [](int micro) {
    return fmt::format(
        "[{{length: 48, steps: 3, batch: 8, micro_batch: {}, moe: {{balance_weight: 1, bias_rate: 0.1}}}}]", micro);
  };
  for (const int micro_batch : {4, 3, 1}) {
    Training whole(stages(8));
    Training split(stages(micro_batch));
    for (int step = 0; step < 3; ++step) {
      const StepReport expected = whole.step();
      const StepReport report = split.step();
      CHECK(report.tokens == expected.tokens);
      CHECK(report.score.loss == Approx(expected.score.loss).epsilon(1e-5));
      CHECK(report.router_loss.value() == Approx(expected.router_loss.value()).epsilon(1e-5));
      CHECK(report.balance_loss.value() == Approx(expected.balance_loss.value()).epsilon(1e-5));
      CHECK(report.expert_loads == expected.expert_loads);
      CHECK(report.gradient_norm == Approx(expected.gradient_norm).epsilon(1e-4));
      CHECK(report.score.searches == expected.score.searches);
    }
  }
}

TEST_CASE("a batch points at the rows before its answers, and at its own needles") {
  Batch batch;
  append_sample(batch, {{10, 11, 12, 13}, {{3, {0, 2}}}});
  append_sample(batch, {{20, 21, 22, 23}, {{2, {1, 2}}, {3, {}}}});
  CHECK(batch.starts == std::vector<Index>{0, 4, 8});
  CHECK(batch.loss_rows == std::vector<Index>{2, 5, 6});
  CHECK(batch.targets == std::vector<Index>{13, 22, 23});
  CHECK(batch.needles == std::vector<Range>{{0, 2}, {5, 6}, {}});
}

TEST_CASE("the queue gives the steps in order, with drawn lengths, and then the source's error") {
  const Recipe recipe = recipe_with("[{length: 34, min_length: 32, steps: 99, batch: 2}]");
  RandomSamples source;
  source.failing_number = 70;
  StepQueue queue(source, recipe, 0, {.step = 5, .samples = 10, .stage_steps = 5});
  std::set<Index> lengths;
  for (Index first = 10; first < 70; first += 2) {
    const StepData data = queue.next();
    CHECK(data.micro_batches[0].tokens == make_step_data(source, recipe.stages[0], 1, first).micro_batches[0].tokens);
    lengths.insert(data.length);
  }
  CHECK(lengths == std::set<Index>{32, 33, 34});
  CHECK_THROWS_WITH(queue.next(), "no sample 70");
}

TEST_CASE("the rate warms up to lr, then decays to min_lr_ratio of it") {
  Stage stage{.steps = 9, .optimizer = {.lr = 2, .warmup = 4, .min_lr_ratio = 0.25}};
  CHECK(learning_rate(stage, 0) == 0.5);
  CHECK(learning_rate(stage, 3) == 2);
  CHECK(learning_rate(stage, 5) == Approx(0.5 + 0.75 * (1 + std::sqrt(0.5))));
  CHECK(learning_rate(stage, 8) == Approx(0.5));
  stage.optimizer.schedule = Schedule::linear;
  CHECK(learning_rate(stage, 5) == Approx(1.625));
  stage.optimizer.schedule = Schedule::constant;
  CHECK(learning_rate(stage, 8) == 2);
}

TEST_CASE("a stage ends when the means of its own last steps meet every goal") {
  const auto steps_taken = [](const std::string& until, const std::vector<StepScore>& scores) {
    const Recipe recipe = recipe_with(
        "[{length: 9, steps: 2, until: {loss: 0, over: 9}}, {length: 9, steps: 0}, "
        "{length: 9, steps: 6, until: " +
        until + "}]");
    Cursor cursor;
    while (const auto stage = next_stage(recipe, cursor)) {
      cursor.advance(recipe, *stage, *stage == 0 ? StepScore{0, 1, 1, 1} : scores.at(cursor.steps_done_in(2)));
    }
    return cursor.stage_steps;
  };
  const std::vector<StepScore> scores = {{0, 0, 0, 0}, {4, 1, 0, 0}, {1, 1, 8, 2},
                                         {1, 0, 2, 2}, {0, 1, 2, 2}, {0, 1, 2, 2}};
  CHECK(steps_taken("{loss: 1, over: 2}", scores) == 4);
  CHECK(steps_taken("{accuracy: 1, over: 2}", scores) == 3);
  CHECK(steps_taken("{hit_rate: 0.5, over: 2}", scores) == 5);
  CHECK(steps_taken("{loss: 1, accuracy: 0.5, over: 2, min_steps: 5}", scores) == 5);
  CHECK(steps_taken("{loss: 0.1, over: 4}", scores) == 6);
}

TEST_CASE("search queries join late with their own update count, and rest in dense stages") {
  const std::string dense = "{length: 48, steps: 2, attention: {kind: dense}, optimizer: {weight_decay: 1}}";
  Training training("[" + dense + ", {length: 48, steps: 1}, " + dense + "]");
  const std::string search = "backbone.layers.1.mixer.search_proj.weight";
  for (int step = 0; step < 3; ++step) training.step();
  const std::vector<float> before = training.weights().at(search);
  for (int step = 0; step < 2; ++step) training.step();
  CHECK(training.weights().at(search) == before);
  const std::vector<StoredMoments> moments = training.trainer.optimizer().moments();
  CHECK(moments.size() == training.weights().size() - 1);  // the router's bias has none
  for (const StoredMoments& one : moments)
    CHECK(one.updates == (one.first.name.ends_with("search_proj.weight") ? 1 : 5));
}

TEST_CASE("weight decay spares vectors, and clipping scales the gradient") {
  Training plain("[{length: 48, steps: 1, optimizer: {clip: 0.01}}]");
  Training decayed("[{length: 48, steps: 1, optimizer: {clip: 0.01, weight_decay: 1}}]");
  REQUIRE(plain.step().gradient_norm > 0.1);
  decayed.step();
  const Weights expected = plain.weights();
  for (const Parameter* parameter : decayed.trainer.model().parameters()) {
    CHECK((parameter->variable.value.download() == expected.at(parameter->name)) == (parameter->shape.size() == 1));
  }
  double squares = 0;
  for (const StoredMoments& moments : plain.trainer.optimizer().moments()) {
    for (const double value : moments.first.read()) squares += value * value;
  }
  CHECK(std::sqrt(squares) / (1 - 0.9) / 0.01 == Approx(1).epsilon(1e-4));
}

TEST_CASE("the router's bias moves once a step, against the whole step's load, and not in an interrupted one") {
  const std::string bias = "backbone.layers.2.mixer.gate.e_score_correction_bias";
  Training training("[{length: 48, steps: 2, batch: 4, micro_batch: 1}]", "moe: {bias_rate: 0.25}");
  const StepReport report = training.step();
  const Weights after = training.weights();
  const Index mean_times_four = 2 * report.tokens;
  for (int expert = 0; expert < 4; ++expert) {
    const Index shortfall = mean_times_four - 4 * report.expert_loads.at(0).at(expert);
    CHECK(after.at(bias)[expert] == 0.25 * ((shortfall > 0) - (shortfall < 0)));
  }
  CHECK(!report.balance_loss);
  CHECK(!training.trainer.step(make_step_data(RandomSamples(), training.recipe.stages[0], 1, 4), [] { return true; }));
  CHECK(training.weights() == after);
  CHECK(training.trainer.optimizer().gradient_norm() == 0);
  CHECK(largest_load({{1, 1}, {6, 1, 1, 0}, {0, 0}}) == 3);
}

TEST_CASE("frozen weights stay, and get no moments; the others' bf16 copies follow their masters") {
  Training training("[{length: 48, steps: 2, batch: 4}]", "precision: bf16\nfreeze: [layers.0, embeddings]");
  training.trainer.enter_stage(0, false);
  const Weights before = training.weights();
  for (int step = 0; step < 2; ++step) training.step();
  std::set<std::string> updated;
  for (const StoredMoments& moments : training.trainer.optimizer().moments()) updated.insert(moments.first.name);
  for (const Parameter* parameter : training.trainer.model().parameters()) {
    const Tensor& working = parameter->variable.value;
    CHECK_MESSAGE((working.download() == before.at(parameter->name)) == parameter->frozen, parameter->name);
    CHECK(updated.contains(parameter->name) == !parameter->frozen);
    const Tensor rounded = working.sibling(working.rows(), working.columns());
    rounded.upload(parameter->master.download());
    CHECK(working.download() == rounded.download());
  }
}

TEST_CASE("validation loss is the mean over supervised tokens that a step on the same samples reports") {
  Training training("[{length: 48, steps: 1, batch: 8}]");
  training.trainer.enter_stage(0, false);
  std::vector<Batch> batches(3);
  for (Index number = 0; number < 8; ++number) append_sample(batches[number / 3], RandomSamples().sample(number, 48));
  const auto batch_of = [&batches](Index number) { return batches[number]; };
  const std::optional<double> loss = training.trainer.mean_loss(3, batch_of, [] { return false; });
  CHECK(!training.trainer.mean_loss(3, batch_of, [] { return true; }));
  CHECK(loss.value() == Approx(training.step().score.loss).epsilon(1e-5));
}

TEST_CASE("a non-finite step is skipped without a trace, and several in a row are named") {
  const std::string stages = "[{length: 48, steps: 1}, {name: late, length: 48, steps: 9, until: {loss: 0, over: 9}}]";
  Training training(stages, "moe: {bias_rate: 0.1}\nstop_after_skips: 2");
  Training unharmed(stages, "moe: {bias_rate: 0.1}");
  training.step();
  unharmed.step();
  const Parameter& head = *training.trainer.model().parameters().back();
  const std::vector<float> sound = head.variable.value.download();
  const std::vector<float> ruined(sound.size(), INFINITY);
  head.variable.value.upload(ruined);
  const Weights before = training.weights();
  const StepReport skipped = training.step();
  CHECK(skipped.non_finite == "the weights of " + head.name);
  CHECK(training.weights() == before);
  CHECK(training.trainer.cursor().samples == 2);
  CHECK(training.trainer.cursor().recent.empty());
  CHECK_NOTHROW(training.trainer.ensure_few_skips(skipped));
  CHECK_THROWS_WITH_AS(training.trainer.ensure_finite(), Contains(("weights of " + head.name).c_str()), Error);

  // The next step is that of a trainer which never saw the skipped one.
  head.variable.value.upload(sound);
  unharmed.trainer.resume(training.trainer.cursor(), {});
  CHECK(!training.step().non_finite);
  unharmed.step();
  CHECK(training.weights() == unharmed.weights());

  head.variable.value.upload(ruined);
  CHECK_NOTHROW(training.trainer.ensure_few_skips(training.step()));
  CHECK_THROWS_WITH_AS(training.trainer.ensure_few_skips(training.step()), Contains("step 5, stage 1 (late)"), Error);
}

TEST_CASE("the estimate is within a tenth of the real peak, and recompute is chosen only if needed") {
  const std::string stages = "[{length: 1k, steps: 1, batch: 4, micro_batch: 2, chunk: 0}]";
  const Recipe recipe = recipe_with(stages);
  const std::vector<std::shared_ptr<const SampleSource>> sources = {std::make_shared<RandomSamples>()};
  const Plan roomy = make_plan(recipe, recipe.model, sources, Index{1} << 40);
  const Plan tight = make_plan(recipe, recipe.model, sources, roomy.stages[0].memory.peak - 1);
  CHECK(!roomy.stages[0].recompute);
  CHECK(tight.stages[0].recompute);
  CHECK(tight.fits(0));
  for (const StagePlan& plan : {roomy.stages[0], tight.stages[0]}) {
    const Index others = memory_use(Device::cpu).current;
    Training training(stages);
    reset_peak_memory(Device::cpu);
    training.step(plan.recompute);
    const auto real = static_cast<double>(memory_use(Device::cpu).peak - others);
    CHECK(std::abs(static_cast<double>(plan.memory.peak) / real - 1) < 0.1);
  }
  const Plan hopeless = make_plan(recipe, recipe.model, sources, tight.stages[0].memory.peak - 1);
  CHECK(!hopeless.fits(0));
  CHECK(explain_misfit(recipe, hopeless, 0).find("stages.0.micro_batch") != std::string::npos);
}

TEST_CASE("the estimate follows the share of a file's tokens that carry loss") {
  // One row in 50 has loss on all its tokens.
  struct SomeText : RandomSamples {
    TrainingSample sample(Index number, Index length) const override {
      TrainingSample sample{std::vector<Index>(length), {}};
      for (Index position = number % 50 == 49 ? 1 : length - 1; position < length; ++position)
        sample.supervised.push_back({position, {}});
      return sample;
    }
  };
  Recipe recipe = recipe_with("[{length: 1k, steps: 1}]");
  recipe.stages[0].data.files = {{"rows.jsonl"}};
  const auto plan = [&recipe](const std::shared_ptr<const SampleSource>& source) {
    return make_plan(recipe, recipe.model, {&source, 1}, Index{1} << 40).stages[0];
  };
  const StagePlan answers = plan(std::make_shared<RandomSamples>());
  const StagePlan some_text = plan(std::make_shared<SomeText>());
  const StagePlan all_text = plan(nullptr);
  CHECK(answers.memory.peak < some_text.memory.peak);
  CHECK(some_text.memory.peak == all_text.memory.peak);
  CHECK(some_text.flops < all_text.flops);
}

TEST_CASE("FLOPs count only the chosen experts, and no gradient for a frozen weight") {
  ModelConfig config = recipe_with("[{length: 64, steps: 1}]").model;
  config.layers = layers_of_pattern("E");
  constexpr Index kOthers = 4 * 16 + 2 * 16 * 12 + 16 * 32;  // router, shared expert, head
  constexpr Index kChosen = Index{2} * 2 * 16 * 8;
  Model whole(config, Device::meta);
  CHECK(sequence_flops(whole, 64, 64, true) == 64 * 6 * (kOthers + kChosen));
  Model frozen(config, Device::meta, {.frozen = {"experts"}});
  CHECK(sequence_flops(frozen, 64, 64, true) == 64 * (6 * kOthers + 4 * kChosen));
}

TEST_CASE("FLOPs count only the rows that are read") {
  ModelConfig config = recipe_with("[{length: 64, steps: 1}]").model;
  config.layers = layers_of_pattern("-");
  Model model(config, Device::meta);
  CHECK(sequence_flops(model, 64, 4, false) == 6 * (64 * 2 * 16 * 24 + 4 * 16 * 32));
  CHECK(sequence_flops(model, 64, 4, true) == 6 * 4 * (2 * 16 * 24 + 16 * 32));
}

}  // namespace
}  // namespace spantrain
