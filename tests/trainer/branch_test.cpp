// New runs that start from another run's checkpoint, with other settings.
#include <doctest/doctest.h>

#include <nlohmann/json.hpp>

#include "checkpoints/run_folder.h"
#include "core/files.h"
#include "tests/trainer/project.h"

namespace spantrain {
namespace {

using nlohmann::json;
using testing::Project;
using testing::Words;
using testing::operator+;

const Words kTrunkRecipe = {"--set=stages=[{length: 320, steps: 4}]", "--set=optimizer.schedule=constant"};

const Project& trunk() {
  static const Project project;
  if (!std::filesystem::exists(project.run())) project.train(kTrunkRecipe);
  return project;
}

Words branch_with(const std::string& assignment) {
  return kTrunkRecipe + Words{"--resume", checkpoint_path(trunk().run(), 2), "--set", assignment};
}

TEST_CASE_FIXTURE(Project, "a branch takes a new learning rate, and keeps the weights, moments and place in the data") {
  const auto trunk_files = trunk().files();
  CHECK(
      train(branch_with("optimizer.lr=0.002")).says("this branch changes stages.0.optimizer.lr: was 0.01, now 0.002"));
  const std::vector<json> steps = metrics();
  REQUIRE(steps.size() == 2);
  CHECK(steps[0]["lr"] == 0.002);
  CHECK(steps[0]["loss"] == trunk().metrics()[2]["loss"]);
  CHECK((trunk().files() == trunk_files));

  const Project two_stages;
  two_stages.train(kTrunkRecipe + Words{"--set=stages.0.steps=2",
                                        "--set=stages.1={length: 320, steps: 2, optimizer: {lr: 0.002, warmup: 0}}"});
  CHECK((weights() == two_stages.weights()));
  CHECK((weights() != trunk().weights()));

  const json record = json::parse(read_bytes(run() / "branch.json"));
  CHECK(record == json{{"version", 1}, {"step", 2}, {"checkpoint", checkpoint_path(trunk().run(), 2).string()}});
  CHECK(read_bytes(run() / "report.html").find("Branched from") != std::string::npos);
}

TEST_CASE_FIXTURE(Project, "a branch resumes like any run, and is not begun twice") {
  const Words changes = {"--set=precision=bf16", "--set=seed=5", "--set=stages.0.batch=2", "--set=attention.top_k=1"};
  const Project unbroken;
  unbroken.train(branch_with("optimizer.lr=0.002") + changes);
  train(branch_with("optimizer.lr=0.002") + changes + Words{"--stop-after=3"});
  check_refused(branch_with("optimizer.lr=0.002") + changes, "give --resume alone");
  check_refused(kTrunkRecipe + changes + Words{"--resume"}, "optimizer.lr: was 0.002, now 0.01");
  train(kTrunkRecipe + changes + Words{"--resume", "--set=optimizer.lr=0.002"});
  check_equals(unbroken);
}

TEST_CASE_FIXTURE(Project, "a branch cannot change what the checkpoint's tensors mean") {
  check_refused(branch_with("model.hidden_size=32"), "model.hidden_size: was 16, now 32");
  check_refused(branch_with("lora.rank=2"), "lora.rank");
  check_refused(branch_with("attention.search_key=pooled"), "its weights cannot serve");
  check_refused(branch_with("stages.0.steps=1"), "has done 2 steps of stage 0");
}

}  // namespace
}  // namespace spantrain
