// What the planner chooses for many ranks, and how near it comes to the memory that a run then takes.
#include <doctest/doctest.h>

#include <nlohmann/json.hpp>

#include "core/files.h"
#include "core/text.h"
#include "tests/trainer/project.h"
#include "trainer/step/estimate.h"

namespace spantrain {
namespace {

using nlohmann::json;
using testing::Words;
using testing::operator+;

// Its state is about as large as its activations, so that both sharding and recompute matter.
constexpr const char* kPlannedModel = R"({hybrid_override_pattern: "ME*-ME*-", hidden_size: 64, intermediate_size: 128,
  mamba_num_heads: 4, mamba_head_dim: 16, ssm_state_size: 16, n_groups: 1, num_attention_heads: 2,
  num_key_value_heads: 1, head_dim: 16, n_routed_experts: 8, moe_intermediate_size: 128,
  moe_shared_expert_intermediate_size: 64, vocab_size: 1024})";

Recipe planned_recipe(const std::string& keys) {
  return parse_stored_recipe(
      fmt::format("model: {}\nstages: [{{length: 256, steps: 1, batch: 4, chunk: 0}}]\n{}", kPlannedModel, keys),
      "test");
}

Plan plan_with(const std::string& keys, int ranks, Index budget = Index{1} << 40) {
  const Recipe recipe = planned_recipe(keys);
  const std::shared_ptr<const SampleSource> no_source;
  return make_plan(recipe, recipe.model, {&no_source, 1}, budget, ranks);
}

Index peak_with(const std::string& keys, int ranks) { return plan_with(keys, ranks).stages[0].memory.peak; }

TEST_CASE("the planner takes the lightest sharding and recompute that fit") {
  const std::tuple<const char*, Sharding, bool> ladder[] = {{"none", Sharding::none, false},
                                                            {"optimizer", Sharding::optimizer, false},
                                                            {"optimizer", Sharding::optimizer, true},
                                                            {"full", Sharding::full, true}};
  Index budget = 0;
  for (const auto& rung : ladder) {
    budget = peak_with(fmt::format("sharding: {}\nrecompute: {}", std::get<0>(rung), std::get<2>(rung)), 4);
    const Plan plan = plan_with("", 4, budget);
    CHECK(plan.fits(0));
    CHECK(plan.sharding == std::get<1>(rung));
    CHECK(plan.stages[0].recompute == std::get<2>(rung));
  }
  const Plan misfit = plan_with("", 4, budget - 1);
  CHECK(!misfit.fits(0));
  CHECK(misfit.stages[0].memory.peak == budget);
}

TEST_CASE("a plan that does not fit says which sharding, or how many ranks, would") {
  const Index budget = peak_with("sharding: full\nrecompute: true", 4);
  const auto advice = [budget](const std::string& keys, int ranks) {
    return doctest::String(explain_misfit(planned_recipe(keys), plan_with(keys, ranks, budget), 0).c_str());
  };
  CHECK(advice("sharding: none", 4) == doctest::Contains("would fit with sharding: full"));
  CHECK(advice("", 1) == doctest::Contains("would fit with 4 ranks"));
  CHECK(advice("sharding: optimizer", 3) == doctest::Contains("and sharding: full"));
  CHECK(!plan_with("", 1, 1024).would_fit);
}

TEST_CASE_FIXTURE(testing::Project, "plan estimates traffic, idle ranks and time from the rates that it is given") {
  const Words command = {"plan",
                         home / "recipe.yaml",
                         "--ranks=4",
                         "--tflops=0.001",
                         "--bandwidth=1M",
                         "--disk-bandwidth=1K",
                         "--set=sharding=none",
                         "--set=stages=[{length: 320, steps: 5, batch: 6}, {length: 320, steps: 0}]"};
  const json plan = json::parse(testing::run_program(command + Words{"--json"}).out);
  const json& estimates = plan.at("estimates");
  const double parameters = plan["trained_parameters"];
  const double traffic = 2 * 0.75 * 4 * parameters;
  const double seconds = plan["stages"][0]["flops"].get<double>() / 3 / 1e9 + 5 * traffic / (1 << 20);
  CHECK(estimates["stages"][0]["step_traffic_bytes"] == traffic);
  CHECK(estimates["stages"][0]["idle_share"] == 0.25);  // two rounds, and two of the eight places are empty
  CHECK(estimates["stages"][0]["seconds"].get<double>() == doctest::Approx(seconds).scale(0));
  CHECK(estimates["stages"][1]["seconds"] == 0);
  CHECK(estimates["checkpoint_bytes"] == 12 * parameters);
  CHECK(estimates["seconds"].get<double>() == doctest::Approx(seconds + 3 * 12 * parameters / 1024));
  CHECK(testing::run_program(command).times_said("Estimates, if a rank computes 1.0GFLOP/s, sends 1.0 MiB/s") == 1);
  CHECK(testing::run_program({"plan", "demo", "--tflops=0"}).status == 2);
}

StagePlan long_stage(const std::string& keys, int ranks, Index batch, Index budget = Index{1} << 40) {
  const Recipe recipe = parse_stored_recipe(
      fmt::format("model: {}\nstages: [{{length: 8k, steps: 1, batch: {}}}]\n{}", kPlannedModel, batch, keys), "test");
  const std::shared_ptr<const SampleSource> no_source;
  return make_plan(recipe, recipe.model, {&no_source, 1}, budget, ranks).stages[0];
}

TEST_CASE("auto divides a sequence only where nothing else fits: among ranks first, and then into chunks") {
  const Index alone = long_stage("recompute: true", 1, 1).memory.peak;
  CHECK(describe_choices(long_stage("", 1, 1, alone)) == "recompute");
  const StagePlan chunked = long_stage("", 1, 1, alone - 1);
  CHECK(chunked.split.chunk >= 2048);
  CHECK(chunked.memory.peak < alone);
  CHECK(long_stage("chunk: 0", 1, 1, alone - 1).memory.peak == alone);

  const Index sharded = long_stage("recompute: true\nsharding: full", 2, 2).memory.peak;
  CHECK(describe_choices(long_stage("", 2, 2, sharded)) == "recompute");
  const StagePlan shared = long_stage("", 2, 2, sharded - 1);
  CHECK(shared.split.context_parallel == 2);
  CHECK(shared.split.chunk == 0);
  CHECK(long_stage("context_parallel: 1", 2, 2, sharded - 1).split.chunk > 0);
}

TEST_CASE("auto gives idle ranks a part in a stage that is divided anyway, and a group must divide the ranks") {
  CHECK(long_stage("", 8, 2).split.context_parallel == 1);
  CHECK(long_stage("", 8, 2, long_stage("recompute: true\nsharding: full", 8, 2).memory.peak - 1)
            .split.context_parallel == 4);
  CHECK(long_stage("chunk: 1k", 8, 8).split.context_parallel == 1);
  CHECK(long_stage("chunk: 1k", 8, 2).split.context_parallel == 4);
  CHECK(long_stage("chunk: 1k", 64, 1).split.context_parallel == 16);
  CHECK(long_stage("chunk: 1k\ncontext_parallel: 1", 8, 2).split.context_parallel == 1);
  CHECK_THROWS_WITH_AS(long_stage("context_parallel: 3", 8, 2), doctest::Contains("does not divide"), InputError);
}

TEST_CASE_FIXTURE(testing::Project, "plan is within 10% of the measured peak") {
  Words settings;
  SUBCASE("fp32") { settings = {"recompute=false"}; }
  SUBCASE("bf16, recompute") { settings = {"precision=bf16", "recompute=true"}; }
  SUBCASE("chunks") { settings = {"chunk=200"}; }
  SUBCASE("two ranks") {
    if (!testing::can_launch_ranks()) return;
    ranks = 2;
    SUBCASE("bf16") { settings = {"sharding=none", "precision=bf16"}; }
    SUBCASE("shared sequences") { settings = {"context_parallel=2"}; }
    SUBCASE("optimizer") { settings = {"sharding=optimizer"}; }
    SUBCASE("full, bf16, recompute") { settings = {"sharding=full", "precision=bf16", "recompute=true"}; }
  }
  Words flags = {
      "--set", fmt::format("model={}", kPlannedModel), "--set",
      "stages=[{length: 320, steps: 1, batch: 3, attention: {kind: dense}}, {length: 1k, steps: 1, batch: 2, "
      "micro_batch: 1}]"};
  for (const std::string& setting : settings) flags = flags + Words{"--set", setting};
  train(flags);
  const Words for_ranks = ranks > 0 ? Words{"--ranks", "2", "--threads", "1"} : Words{"--threads", "2"};
  const json plan =
      json::parse(testing::run_program(Words{"plan", home / "recipe.yaml", "--json"} + for_ranks + flags).out);

  const std::string lines = read_bytes(run() / "metrics.jsonl");
  for (const int stage : {0, 1}) {
    const double measured = json::parse(split(lines, "\n").at(stage)).at("peak_bytes");
    const double planned = plan["stages"][stage]["peak_bytes"];
    CHECK_MESSAGE(std::abs(planned / measured - 1) < 0.1, "stage ", stage, ": ", planned, " for ", measured);
    double parts = 0;
    for (const double part : plan["stages"][stage]["at_peak"]) parts += part;
    CHECK(parts == planned);
  }
}

}  // namespace
}  // namespace spantrain
