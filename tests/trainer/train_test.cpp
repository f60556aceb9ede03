// The train and plan commands, through the program: stops, resumes and refusals.
#include <doctest/doctest.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "checkpoints/run_folder.h"
#include "core/files.h"
#include "tests/support/hardship.h"
#include "tests/trainer/project.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;
using testing::Outcome;
using testing::Project;
using testing::RunningProgram;
using testing::Words;
using testing::operator+;

constexpr Index kSteps = 9;  // of the project's recipe
const Words kEvaluated = {"--set", "eval={depths: 1}"};
const Words kEndless = {"--set", "stages.0.steps=1M", "--set", "checkpoint.every=0"};

const Project& unbroken() {
  static const Project project;
  if (!fs::exists(project.run())) project.train(kEvaluated);
  return project;
}

TEST_CASE("a run leaves metrics, checkpoints, an export, an evaluation and a report") {
  const Project& project = unbroken();
  const std::vector<json> lines = project.metrics();
  REQUIRE(lines.size() == kSteps);
  for (Index step = 1; step <= kSteps; ++step) {
    const json& line = lines[step - 1];
    CHECK(line["step"] == step);
    CHECK(line["stage"] == (step > 4) + (step > 7));
    CHECK(line.contains("router_loss") == (step > 4));
    CHECK(line.contains("stage_name") == (step <= 4));
    for (const char* key : {"length", "loss", "lr", "grad_norm", "tokens"}) CHECK(line.at(key) > 0);
  }
  CHECK(lines.back()["loss"] < lines.front()["loss"]);
  CHECK(list_checkpoints(project.run()) ==
        std::vector{checkpoint_path(project.run(), 8), checkpoint_path(project.run(), 9)});
  for (const char* file : {"eval/scores.json", "export/tokenizer.json", "report.html"})
    CHECK(fs::exists(project.run() / file));
}

TEST_CASE_FIXTURE(Project, "stopping at every step, in a folder that moves, gives the unbroken run") {
  for (Index step = 0; step <= kSteps; ++step) {
    train({"--resume", "--stop-after", std::to_string(step)});
    REQUIRE(saved_step() == step);
    CHECK(fs::exists(run() / "report.html"));
    const fs::path moved = scratch / fmt::format("moved {}", step);
    fs::rename(std::exchange(home, moved), moved);
    if (step == 5) fs::remove(home / "tokenizer.json");
  }
  check_equals(unbroken());
}

TEST_CASE_FIXTURE(Project, "the resolved recipe alone repeats the run, and recompute changes no bit") {
  fs::copy(unbroken().run() / "recipe.yaml", home / "recipe.yaml", fs::copy_options::overwrite_existing);
  train({"--set", "recompute=true", "--set", "eval=null"});
  check_equals(unbroken());
}

TEST_CASE_FIXTURE(Project, "a damaged newest checkpoint is named and skipped, and a torn line is dropped") {
  train({"--stop-after", "7"});
  const fs::path newest = checkpoint_path(run(), 7);
  std::string bytes = read_bytes(newest);
  SUBCASE("cut short") { bytes.resize(bytes.size() / 2); }
  SUBCASE("one bit flipped") { bytes[bytes.size() / 2] ^= 1; }
  write_file(newest, bytes);
  write_file(run() / "metrics.jsonl", read_bytes(run() / "metrics.jsonl") + R"({"step": 1)");
  const Outcome outcome = train({"--resume"});
  CHECK(outcome.says(newest.filename().string()));
  CHECK(outcome.says("resuming after step 6"));
  CHECK((read_bytes(newest.string() + ".damaged") == bytes));
  check_equals(unbroken());
}

TEST_CASE_FIXTURE(Project, "a signal saves and exits with its number, and the run goes on exactly") {
  int signal = 0;
  SUBCASE("TERM") { signal = SIGTERM; }
  SUBCASE("INT") { signal = SIGINT; }
  SUBCASE("USR1") { signal = SIGUSR1; }
  RunningProgram job(command(kEndless));
  job.wait_for(run() / (signal == SIGINT ? "recipe.yaml" : "metrics.jsonl"));
  job.send(signal);
  CHECK(job.finish().status == 128 + signal);
  const Index step = saved_step();
  CHECK(std::ssize(metrics()) == step);

  const Words a_little_more = kEndless + Words{"--resume", "--stop-after", std::to_string(step + 2)};
  const Project other;
  train(a_little_more);
  other.train(a_little_more);
  CHECK(metrics() == other.metrics());
}

TEST_CASE_FIXTURE(Project, "a signal ends an evaluation, which the next job makes up for") {
  RunningProgram job(command({"--set", "eval={samples: 1000}"}));
  job.wait_for(run() / "export/config.json");
  job.send(SIGTERM);
  CHECK(job.finish().status == 128 + SIGTERM);
  CHECK(!fs::exists(run() / "eval/scores.json"));
  train(kEvaluated + Words{"--resume"});
  CHECK(read_bytes(run() / "eval/scores.json") == read_bytes(unbroken().run() / "eval/scores.json"));
}

TEST_CASE_FIXTURE(Project, "slices of time too short for a step still finish the run, with its evaluations") {
  const Words flags = {
      "--set", "stages=[{length: 320, steps: 3}]", "--set", "eval={depths: 1, every: 2}", "--resume", "--time-limit",
      "0.01s"};
  train(flags);
  CHECK(saved_step() == 1);
  for (int slice = 0; slice < 4; ++slice) train(flags);
  CHECK(metrics().size() == 3);
  CHECK(fs::exists(run() / "eval/step-00000002/scores.json"));
  CHECK(fs::exists(run() / "eval/scores.json"));
}

TEST_CASE_FIXTURE(Project,
                  "without flock, a second job is refused, a dead one does not block, and saves and loads work") {
  const Project& expected = unbroken();
  testing::without_file_locks([&] {
    {
      const RunningProgram first(command({"--set", "stages.0.steps=1M"}));
      first.wait_for(run() / "metrics.jsonl");
      const Outcome second = attempt(kEndless + Words{"--resume"});
      CHECK(second.status == 2);
      CHECK(second.says("another job is training"));
    }
    fs::remove_all(run() / "checkpoints");  // of a longer schedule
    train({"--resume", "--stop-after", "3"});
    CHECK(train({"--resume"}).says("resuming after step 3"));
    check_equals(expected);
  });
}

TEST_CASE_FIXTURE(Project, "a finished run can be resumed, extended, rewound and fine-tuned") {
  train();
  fs::remove_all(run() / "export");
  train({"--resume"});
  check_equals(unbroken());

  train({"--resume", "--set", "stages.3={length: 320, steps: 1}"});
  CHECK(metrics().size() == kSteps + 1);
  CHECK((weights() != unbroken().weights()));

  train({"--resume", checkpoint_path(run(), kSteps)});
  CHECK(saved_step() == kSteps);
  check_equals(unbroken());

  const Project tuned;
  const Words from = {"--set", "model={from: " + run().string() + "}", "--set", "tokenizer=null", "--resume"};
  tuned.train(from + Words{"--stop-after", "1"});
  CHECK(tuned.metrics()[0]["loss"] < metrics()[0]["loss"]);
  fs::remove_all(run());
  tuned.train(from);
  CHECK(tuned.saved_step() == kSteps);
}

TEST_CASE_FIXTURE(Project, "bad input names its cause and changes nothing") {
  check_refused({"--set", "optimizer.warmpu=3"}, "'warmup'");
  check_refused({"--set", "data.haystack=absent.txt"}, "absent.txt");
  check_refused({"--set", "stages.2.length=64"}, "stages.2.length");
  check_refused({"--set", "eval.lengths=64"}, "eval:");
  check_refused({"--set", "model.vocab_size=300"}, "vocab_size");
  check_refused({"--set", "model.intermediate_size=1M", "--set", "model.hidden_size=1M"}, "does not fit in memory");
  check_refused({"--device", "cuda"}, "cuda");
  check_refused({"--stop-afetr", "3"}, "'--stop-after'");
  check_refused({"--time-limit", "soon"}, "--time-limit");
  check_refused({"--resume", home / "absent.h5"}, "absent.h5");

  train({"--stop-after", "2"});
  check_refused({}, "--resume");
  check_refused({"--resume", "--set", "optimizer.lr=0.5"}, "stages.0.optimizer.lr: was 0.01, now 0.5");
  check_refused({"--resume", unbroken().run()}, "another run");
  write_file(home / "nouns.txt", "other\nwords\n");
  check_refused({"--resume"}, "nouns.txt has changed");
}

TEST_CASE_FIXTURE(Project, "a run that diverges says so, and saves nothing that is not finite") {
  train({"--stop-after", "4"});
  const std::string earlier = read_bytes(checkpoint_path(run(), 4));
  for (const char* every : {"checkpoint.every=0", "checkpoint.every=1"}) {
    const Outcome outcome = attempt({"--resume", "--set", "stages.1.optimizer.lr=1e39", "--set", every});
    CHECK(outcome.status == 1);
    CHECK_MESSAGE(outcome.says("stage 1: training stopped on a non-finite"), outcome.errors);
    CHECK(outcome.says("backbone.embeddings.weight"));
    CHECK(list_checkpoints(run()).back() == checkpoint_path(run(), 4));
    CHECK((read_bytes(checkpoint_path(run(), 4)) == earlier));
  }
  train({"--resume"});
  check_equals(unbroken());
}

TEST_CASE_FIXTURE(Project, "plan counts what a run has, and prints even when nothing fits") {
  const Outcome outcome = testing::run_program({"plan", home / "recipe.yaml", "--json", "--memory", "1K"});
  REQUIRE(outcome.status == 0);
  const json plan = json::parse(outcome.out);
  Index parameters = 0;
  const Checkpoint checkpoint = read_newest_checkpoint(unbroken().run()).value();
  for (const StoredTensor& tensor : checkpoint.model.weights) parameters += element_count(tensor.shape);
  CHECK(plan["parameters"] == parameters);
  CHECK(plan["stages"][0]["tokens"] == 320 * 4 * 3);
  CHECK(plan["stages"][2]["peak_bytes"] > 16 * parameters);
  CHECK(outcome.says("does not fit"));
}

TEST_CASE("every command's help has an example, and every shipped recipe is found by name") {
  for (const std::string command :
       {"train", "plan", "export", "eval", "generate", "data", "tokenize", "probe", "inspect", "bench"}) {
    const Outcome help = testing::run_program({command, "--help"});
    CHECK(help.status == 0);
    CHECK(help.out.find("Example:\n  spantrain " + command) != std::string::npos);
    CHECK(testing::run_program({command}).status == 2);
  }
  CHECK(testing::run_program({"--version"}).out.starts_with("spantrain "));
  CHECK(testing::run_program({"trian"}).says("'train'"));
  for (const fs::path& recipe : fs::directory_iterator(SPANTRAIN_SOURCE_DIR "/recipes")) {
    CHECK(testing::run_program({"plan", recipe.stem(), "--set", "sede=1"}).says("'seed'"));
  }
}

}  // namespace
}  // namespace spantrain
