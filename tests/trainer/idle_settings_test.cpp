// What `plan`, `train` and `export` say of settings that do nothing, and of what a run will need.
#include <doctest/doctest.h>

#include <nlohmann/json.hpp>

#include "checkpoints/run_folder.h"
#include "core/files.h"
#include "tests/checkpoints/tiny_families.h"
#include "tests/trainer/project.h"

namespace spantrain {
namespace {

using testing::Outcome;
using testing::Words;
using testing::operator+;

struct Planned : testing::Project {
  Outcome plan(const Words& flags) const { return testing::run_program(Words{"plan", home / "recipe.yaml"} + flags); }
  std::string rows(const char* name, const std::string& text) const {
    write_file(home / name, nlohmann::json{{"text", text}}.dump());
    return home / name;
  }
};

TEST_CASE_FIXTURE(Planned, "each setting that does nothing is warned of once, and a sound recipe of nothing") {
  CHECK(plan({}).times_said("warning") == 0);
  const std::string two = "--set=stages=[{length: 320, steps: 1}, {length: 400, steps: 1}]";
  const std::string prose = home / "prose.txt";
  const std::pair<Words, const char*> cases[] = {
      {{two, "--set=attention.kind=dense"}, "do nothing: window, router_loss"},
      {{two, "--set=data={file: " + rows("rows.jsonl", "one two") + "}"}, "stages 0, 1: router_loss is needle"},
      {{two, "--set=attention.window=320"}, "stage 0: the window holds"},
      {{two, "--set=attention.dense_below=400"}, "search that this run never trained"},
      {{"--set=checkpoint.best=validation_loss"}, "no stage has data.validation"},
      {{"--set=eval={text: {path: " + prose + "}}"}, "is training data of stages 0, 1, 2"}};
  for (const auto& entry : cases) {
    const Outcome outcome = plan(entry.first);
    CHECK_MESSAGE(outcome.times_said(entry.second) == 1, outcome.errors);
  }
  CHECK(train(cases[0].first).says(cases[0].second));
  CHECK(testing::run_program({"plan", run() / "recipe.yaml"}).times_said("warning") == 0);
}

TEST_CASE_FIXTURE(Planned, "moe.bias_rate is warned of where the router has no bias") {
  nlohmann::json granite = testing::tiny_family_config("granitemoehybrid");
  granite.erase("vocab_size");
  const auto warnings = [&](const std::string& moe) {
    write_file(home / "recipe.yaml", fmt::format("model: {}\ntokenizer: tokenizer.json\nmoe: {}\ndata: {{file: {}}}\n"
                                                 "stages: [{{length: 8, steps: 1, attention: {{kind: dense}}}}]",
                                                 granite.dump(), moe, rows("rows.jsonl", "12")));
    const Outcome outcome = plan({"--json"});
    REQUIRE_MESSAGE(outcome.status == 0, outcome.errors);
    return outcome.times_said("has no effect");
  };
  CHECK(warnings("{bias_rate: 0.001}") == 1);
  CHECK(warnings("{balance_weight: 0.01}") == 0);
  granite["num_local_experts"] = 0;
  CHECK(warnings("{bias_rate: 0.001}") == 1);
}

TEST_CASE_FIXTURE(Planned, "exporting a search that never trained is warned of") {
  const auto warns = [this](const std::filesystem::path& model, const char* out, const Words& flags) {
    return testing::run_program(Words{"export", model, "--out", home / out} + flags).says("never trained");
  };
  train({"--stop-after=4"});  // the dense stage
  CHECK(!warns(run(), "dense", {}));
  CHECK(warns(run(), "converted", {"--set=attention.kind=superlinear"}));
  CHECK(warns(home / "dense", "converted", {"--set=attention.kind=superlinear"}));
  train({"--resume", "--stop-after=5"});
  CHECK(!warns(run(), "trained", {}));
  CHECK(!warns(home / "trained", "again", {}));
}

TEST_CASE_FIXTURE(Planned, "plan --check fails if a stage does not fit, and says so once") {
  CHECK(plan({"--check"}).status == 0);
  CHECK(plan({"--memory=1K"}).status == 0);
  const Outcome tight = plan({"--check", "--memory=1K"});
  CHECK(tight.status == 1);
  CHECK(tight.times_said("does not fit in memory") == 1);
}

TEST_CASE_FIXTURE(Planned, "the plan holds validation rows that are far longer than those of training") {
  const Words flags = {"--set=stages=[{length: 8k, steps: 1}]", "--set=attention.router_loss=none",
                       "--set=data={file: " + rows("short.jsonl", "one two") + "}"};
  const auto peak = [&](const Words& more) {
    return nlohmann::json::parse(plan(flags + more + Words{"--json"}).out)["stages"][0]["peak_bytes"].get<Index>();
  };
  const Words validation = {"--set=data.validation=" +
                            rows("long.jsonl", read_bytes(home / "prose.txt").substr(0, 8000))};
  CHECK(peak(validation) > 3 * peak({}));
  CHECK(plan(flags + validation + Words{"--memory=" + std::to_string(2 * peak({}))})
            .says("shorter rows in data.validation"));
}

TEST_CASE_FIXTURE(Planned, "the plan counts a packed sample as the short sequences that it holds") {
  std::string lines;
  for (int row = 0; row < 512; ++row) lines += "{\"text\": \"123\"}\n";
  write_file(home / "rows.jsonl", lines);
  const auto planned = [&](const std::string& stage) {
    const Words flags = {"--set=data.file=" + (home / "rows.jsonl").string(), "--set=model.ssm_state_size=64",
                         "--set=stages=[{steps: 1, attention: {kind: dense}, " + stage + "}]"};
    std::filesystem::remove_all(run());
    train(flags);
    const auto figures = nlohmann::json::parse(plan(flags + Words{"--json", "--threads=2"}).out)["stages"][0];
    const double measured = nlohmann::json::parse(read_bytes(run() / "metrics.jsonl"))["peak_bytes"];
    CHECK(figures["peak_bytes"].get<double>() == doctest::Approx(measured).epsilon(0.1));
    return figures["flops"].get<double>();
  };
  CHECK(planned("length: 2k, data: {pack: true}") == doctest::Approx(planned("length: 4, batch: 512")));
}

TEST_CASE_FIXTURE(Planned, "the planned disk space is close to what a run's weights take") {
  const Words flags = {"--set=model.hidden_size=256", "--set=stages=[{length: 320, steps: 1}]"};
  train(flags);
  // Two are kept, and a third is being written.
  const auto used = 3 * std::filesystem::file_size(checkpoint_path(run(), 1)) + weights().size();
  CHECK(nlohmann::json::parse(plan(flags + Words{"--json"}).out)["disk_bytes"].get<double>() ==
        doctest::Approx(used).epsilon(0.1));

  // A model that came in bf16 is exported in bf16.
  const auto disk_from = [&](const char* dtype) {
    testing::run_program({"export", run(), "--dtype", dtype, "--out", home / dtype});
    write_file(home / "recipe.yaml",
               fmt::format("model: {{from: {}}}\ndata: {{file: {}}}\nstages: [{{length: 8, steps: 1}}]", dtype,
                           rows("rows.jsonl", "12")));
    return nlohmann::json::parse(plan({"--json"}).out)["disk_bytes"].get<double>();
  };
  CHECK(disk_from("fp32") - disk_from("bf16") ==
        doctest::Approx(static_cast<double>(weights().size()) / 2).epsilon(0.1));
}

}  // namespace
}  // namespace spantrain
