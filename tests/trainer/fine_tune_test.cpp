// Fine-tuning through the program: bf16, experts, adapters, the user's own data, and plans for real models.
#include <doctest/doctest.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "checkpoints/run_folder.h"
#include "core/files.h"
#include "tests/trainer/project.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;
using testing::Outcome;
using testing::Project;
using testing::Words;
using testing::operator+;

Words sets(const Words& assignments) {
  Words flags;
  for (const std::string& assignment : assignments) flags.insert(flags.end(), {"--set", assignment});
  return flags;
}

constexpr Index kTuningSteps = 5;
const Words kShort =
    sets({"stages=[{length: 320, steps: 2, batch: 2, micro_batch: 1, attention: {kind: dense}}, "
          "{length: 320, steps: 3, batch: 2}]",
          "moe={bias_rate: 0.01, balance_weight: 0.01}"});
const Words kExperts = kShort + sets({"model.hybrid_override_pattern=ME*E", "model.n_routed_experts=4",
                                      "model.moe_intermediate_size=8", "model.moe_shared_expert_intermediate_size=8"});

// The export of a dense model with experts.
fs::path base_folder() {
  static const Project project;
  if (!fs::exists(project.run())) project.train(kExperts + sets({"attention.kind=dense", "stages.1.steps=0"}));
  return project.run() / "export";
}

Words from_base() { return kShort + sets({"model={from: " + base_folder().string() + "}", "tokenizer=null"}); }

// Short rows of every layout, and then `too_long` rows that fit no stage.
std::string rows(Index count, Index too_long) {
  std::string text;
  for (Index row = 0; row < count; ++row) {
    const json layouts[] = {{{"text", fmt::format("Item {} turns north", row)}},
                            {{"prompt", "the river"}, {"completion", fmt::format(" mill {}", row)}}};
    text += layouts[row % 2].dump() + "\n";
  }
  for (Index row = 0; row < too_long; ++row) text += json{{"text", std::string(999, '7')}}.dump() + "\n";
  return text;
}

Words own_data(const Project& project, Index validation_rows = 5) {
  write_file(project.home / "train.jsonl", rows(7, 2));
  write_file(project.home / "held.jsonl", rows(validation_rows, 1));
  return sets({"data.tasks=niah_single_1", "data.file=" + (project.home / "train.jsonl").string(),
               "data.validation=" + (project.home / "held.jsonl").string(), "validate_every=4"});
}

json plan_of(const Words& arguments) {
  const Outcome outcome = testing::run_program(Words{"plan", "--json"} + arguments);
  REQUIRE_MESSAGE(outcome.status == 0, outcome.errors);
  return json::parse(outcome.out);
}

TEST_CASE_FIXTURE(Project, "a fine-tune that stops at every step is the unbroken one") {
  Words flags;
  SUBCASE("fp32, from scratch") { flags = kExperts; }
  SUBCASE("bf16") { flags = from_base() + sets({"precision=bf16"}); }
  SUBCASE("frozen, from scratch") { flags = kExperts + sets({"precision=bf16", "freeze=embeddings,experts"}); }
  SUBCASE("LoRA") { flags = from_base() + sets({"lora={rank: 2, also_train: [norm_f]}"}); }
  SUBCASE("LoRA in bf16") { flags = from_base() + sets({"lora.rank=2", "precision=bf16"}); }
  const Project unbroken;
  unbroken.train(flags + own_data(unbroken));
  for (Index step = 1; step <= kTuningSteps; ++step)
    train(flags + own_data(*this) + Words{"--resume", "--stop-after", std::to_string(step)});
  check_equals(unbroken);
}

TEST_CASE_FIXTURE(Project, "a run tells of long rows, expert load and validation loss") {
  const Outcome outcome = train(kExperts + own_data(*this));
  for (const char* part : {"warning: stages 0, 1, training", "train.jsonl", "warning: stages 0, 1, validation",
                           "held.jsonl", "step 4: validation loss", "  load "}) {
    CHECK_MESSAGE(outcome.says(part), part, " is not in: ", outcome.errors);
  }
  const std::vector<json> lines = metrics();
  REQUIRE(lines.size() == kTuningSteps);
  for (const json& line : lines) {
    CHECK(line.contains("validation_loss") == (line["step"] == 2 || line["step"] >= 4));
    CHECK(line.at("balance_loss") > 0);
    REQUIRE(line.at("expert_load").size() == 2);
    Index choices = 0;
    for (const Index load : line["expert_load"][0]) choices += load;
    CHECK(choices == 2 * line["tokens"].get<Index>());
  }
  CHECK(lines[4]["validation_loss"] < lines[1]["validation_loss"]);
  const std::string report = read_bytes(run() / "report.html");
  for (const char* part : {"<dt>Validation loss</dt>", "<h2>Validation loss</h2>", "<h2>Expert load</h2>"})
    CHECK(report.find(part) != std::string::npos);
}

TEST_CASE_FIXTURE(Project, "a signal ends a validation, which the next job makes up for") {
  const Words one_step = kExperts + sets({"stages.0.steps=1", "stages.1.steps=0"});
  testing::RunningProgram job(command(one_step + own_data(*this, 50'000)));
  job.wait_for(run() / "metrics.jsonl");
  job.send(SIGTERM);
  CHECK(job.finish().status == 128 + SIGTERM);
  CHECK(!metrics().at(0).contains("validation_loss"));

  const Project unbroken;
  unbroken.train(one_step + own_data(unbroken));
  train(one_step + own_data(*this) + Words{"--resume"});
  CHECK(metrics().at(0).contains("validation_loss"));
  check_equals(unbroken);
}

TEST_CASE_FIXTURE(Project, "a LoRA run keeps moments for what it trains alone, as planned") {
  const Words flags = from_base() + sets({"lora={rank: 2, targets: [in_proj, experts]}"});
  train(flags);
  const Checkpoint checkpoint = read_newest_checkpoint(run()).value();
  Index trained = 0;
  for (const StoredMoments& moments : checkpoint.moments) {
    const std::string& name = moments.first.name;
    CHECK((name.find(".lora_") != std::string::npos || name.ends_with("search_proj.weight")));
    trained += element_count(moments.first.shape);
  }
  const json plan = plan_of(Words{home / "recipe.yaml"} + flags);
  CHECK(plan["trained_parameters"] == trained);
  CHECK(plan["parameters"] == plan_of(Words{home / "recipe.yaml"} + from_base())["parameters"]);
  check_refused(flags + Words{"--resume"} + sets({"lora.rank=4"}), "lora.rank: was 2, now 4");
}

TEST_CASE_FIXTURE(Project, "a tuning or data that cannot work is refused before any work") {
  check_refused(sets({"freeze=embedings"}), "'embedings'");
  check_refused(sets({"lora.targets=experts"}), "lora.targets");
  check_refused(sets({"lora.also_train=nrom"}), "'nrom'");
  check_refused(sets({"freeze=*"}), "nothing to train");
  check_refused(own_data(*this) + sets({"data.overlong=error"}), "train.jsonl");
  check_refused(own_data(*this, 0), "stages.0.data.validation");
  check_refused(sets({"model.from=" + base_folder().string()}), "model.hybrid_override_pattern");
  check_refused(sets({"model.from=" + (home / "absent").string()}), "--set model.from=FOLDER");
}

TEST_CASE("every benchmark runs in bf16") {
  const Words small = {"--length", "320", "--head-dim", "8", "--repeats", "1", "--json", "--set", "precision=bf16"};
  for (const char* kernel : {"attention", "mamba", "linear"}) {
    const Outcome outcome = testing::run_program(Words{"bench", kernel} + small);
    CHECK_MESSAGE(outcome.status == 0, outcome.errors);
  }
  const Project project;
  const Outcome step =
      testing::run_program(Words{"bench", "step", "--recipe", project.home / "recipe.yaml"} + small + kExperts);
  REQUIRE_MESSAGE(step.status == 0, step.errors);
  CHECK(json::parse(step.out)["peak_bytes"] > 0);
}

TEST_CASE("plan counts the published members of the family from config.json alone") {
  const testing::ScratchFolder scratch;
  const fs::path recipe = scratch.write("recipe.yaml", "model: {from: model}\nstages: [{length: 4k, steps: 1}]");
  const auto count = [&](const char* pattern, Index hidden, Index mamba_heads, Index mamba_size, Index heads,
                         Index ffn) {
    const json config = {{"model_type", "nemotron_h"},
                         {"hybrid_override_pattern", pattern},
                         {"vocab_size", 131072},
                         {"hidden_size", hidden},
                         {"mamba_num_heads", mamba_heads},
                         {"mamba_head_dim", mamba_size},
                         {"n_groups", 8},
                         {"ssm_state_size", 128},
                         {"num_attention_heads", heads},
                         {"num_key_value_heads", 8},
                         {"head_dim", 128},
                         {"intermediate_size", ffn}};
    scratch.write("model/config.json", config.dump());
    return plan_of({recipe})["parameters"].get<Index>();
  };
  const char* first_generation = "M-M-M-M*-M-M-M-M-M*-M-M-M-M-M*-M-M-M-M-M*-M-M-M-M-M-";
  CHECK(count(first_generation, 3072, 112, 64, 32, 12288) == 4'489'223'040);
  CHECK(count(first_generation, 4096, 128, 64, 32, 21504) == 8'100'852'736);
  CHECK(count("M-M-M-MM-M-M-M*-M-M-M*-M-M-M-M*-M-M-M-M*-M-MM-M-M-M-M-M-", 4480, 128, 80, 40, 15680) == 8'888'227'328);
  CHECK(count("M-M-M-MM-M-M*-M-M*-M-M-M*-M-M-MM*-MMM-M-M-", 3136, 96, 80, 40, 12544) == 3'973'556'832);
}

TEST_CASE("every shipped recipe that names no Hub model is planned") {
  for (const fs::path& recipe : fs::directory_iterator(SPANTRAIN_SOURCE_DIR "/recipes")) {
    if (read_bytes(recipe).find("\"hf://") != std::string::npos) continue;  // nano_test.cpp and tests/parity run those
    const Outcome outcome = testing::run_program({"plan", recipe.stem(), "--json", "--memory", "4T"});
    REQUIRE_MESSAGE(outcome.status == 0, outcome.errors);
    CHECK(json::parse(outcome.out)["trained_parameters"] > 0);
  }
}

TEST_CASE("a shipped recipe takes another model, whatever sizes it describes") {
  const json plan = plan_of(Words{"nano-lora"} + sets({"model.from=" + base_folder().string(), "eval=null", "data={}",
                                                       "stages=[{length: 1k, steps: 1}]"}));
  CHECK(plan["parameters"] < 100'000);
}

}  // namespace
}  // namespace spantrain
