// A job of several ranks under mpirun: one voice, common stops, failures, and evaluation in turns.
#include <doctest/doctest.h>

#include <csignal>
#include <nlohmann/json.hpp>
#include <set>
#include <sstream>

#include "checkpoints/run_folder.h"
#include "core/files.h"
#include "tests/trainer/project.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using testing::can_launch_ranks;
using testing::Outcome;
using testing::run_program;
using testing::RunningProgram;
using testing::Words;
using testing::operator+;

const Words kShardedForEver = {"--set", "sharding=full", "--set",
                               "stages=[{length: 320, steps: 1M, batch: 3, micro_batch: 1}]", "--resume"};

struct TwoRanks : testing::Project {
  TwoRanks() { ranks = 2; }

  bool is_saving() const {
    std::error_code absent;
    const fs::directory_iterator files(run() / "checkpoints", absent);
    return std::any_of(begin(files), end(files), is_partial);
  }

  void check_stopped_in_order(const Outcome& outcome, int status) const {
    CHECK_MESSAGE(outcome.status == status, outcome.errors);
    CHECK(outcome.times_said(fmt::format("stopped after step {};", saved_step())) == 1);
    CHECK(std::ssize(metrics()) == saved_step());
  }
};

TEST_CASE_FIXTURE(TwoRanks, "ranks speak with one voice, and evaluate as one rank does") {
  if (!can_launch_ranks()) return;
  write_file(home / "rows.jsonl", R"({"prompt": "one two", "completion": " three"})");
  // With large weights, each prompt gets an answer of its own, so that a wrong order shows.
  const Outcome outcome =
      train({"--set", "model.initializer_range=1", "--set", "sharding=full", "--set",
             "stages=[{length: 320, steps: 2, batch: 2}]", "--set", "data.validation=" + (home / "rows.jsonl").string(),
             "--set", "eval={tasks: [niah_single_1], depths: 3}"});
  for (const char* line : {"2 ranks, sharding: full", "step 0: validation loss", "step 2: validation loss",
                           "report.html", "niah_single_1"})
    CHECK_MESSAGE(outcome.times_said(line) == 1, outcome.errors);
  CHECK(metrics().back().contains("validation_loss"));

  const Words eval = {"eval", run(), "--tasks", "niah_single_1", "--lengths", "320", "--depths", "3", "--threads", "1"};
  const Outcome alone = run_program(eval + Words{"--out", home / "alone"});
  const Outcome split = run_program(eval + Words{"--out", home / "split"}, 2);
  REQUIRE_MESSAGE(split.status == 0, split.errors);
  CHECK(split.out == alone.out);
  std::istringstream lines(read_bytes(home / "alone/predictions.jsonl"));
  std::set<std::string> answers;
  for (std::string line; std::getline(lines, line);) answers.insert(nlohmann::json::parse(line).at("pred").dump());
  CHECK(answers.size() == 3);
  for (const char* file : {"predictions.jsonl", "scores.json"}) {
    CHECK(read_bytes(home / "split" / file) == read_bytes(home / "alone" / file));
    CHECK(read_bytes(run() / "eval" / file) == read_bytes(home / "alone" / file));
  }
  CHECK(run_program({"inspect", run()}, 2).out == run_program({"inspect", run()}).out);
}

TEST_CASE_FIXTURE(TwoRanks, "bad input on all ranks, or on one, is told once and changes nothing") {
  if (!can_launch_ranks()) return;
  check_refused({"--stop-afetr", "3"}, "'--stop-after'");
  check_refused({"--set", "sharding=ful"}, "'full'");
  const Outcome outcome = RunningProgram(command({}), ranks, {"--set", "seed=2"}).finish();
  CHECK(outcome.status == 2);
  CHECK_MESSAGE(outcome.times_said("error: rank 1: its recipe") == 1, outcome.errors);
  CHECK(!fs::exists(run()));
}

TEST_CASE_FIXTURE(TwoRanks, "a signal to one rank or to the launcher makes all save") {
  if (!can_launch_ranks()) return;
  RunningProgram job(command(kShardedForEver), ranks);
  job.wait_for(run() / "metrics.jsonl");
  SUBCASE("TERM to the second rank") {
    job.send_to_rank(1, SIGTERM);
    check_stopped_in_order(job.finish(), 128 + SIGTERM);
  }
  SUBCASE("USR1 to the launcher") {
    job.send(SIGUSR1);
    check_stopped_in_order(job.finish(), 128 + SIGUSR1);
  }
}

TEST_CASE_FIXTURE(TwoRanks, "one rank's time limit makes all save") {
  if (!can_launch_ranks()) return;
  check_stopped_in_order(RunningProgram(command(kShardedForEver), ranks, {"--time-limit", "0.01s"}).finish(), 0);
  CHECK(saved_step() == 1);
}

TEST_CASE_FIXTURE(TwoRanks, "a signal to one rank ends a sharded evaluation") {
  if (!can_launch_ranks()) return;
  RunningProgram job(
      command({"--set", "sharding=full", "--set", "stages=[{length: 320, steps: 1}]", "--set", "eval={samples: 1000}"}),
      ranks);
  job.wait_for(run() / "export/config.json");
  job.send_to_rank(1, SIGINT);
  check_stopped_in_order(job.finish(), 128 + SIGINT);
  CHECK(!fs::exists(run() / "eval/scores.json"));
}

TEST_CASE_FIXTURE(TwoRanks, "a rank that fails names itself and takes the job down") {
  if (!can_launch_ranks()) return;
  train({"--stop-after=0"});
  fs::remove(run() / "metrics.jsonl");
  fs::create_directories(run() / "metrics.jsonl");
  const Outcome outcome = attempt({"--resume"});
  CHECK(outcome.status != 0);
  CHECK_MESSAGE(outcome.times_said("spantrain: error: rank 0: cannot") == 1, outcome.errors);
}

TEST_CASE_FIXTURE(TwoRanks, "after a rank is killed in a step, and one in a save, the same command goes on exactly") {
  if (!can_launch_ranks()) return;
  const Words flags = kShardedForEver + Words{"--set", "checkpoint.every=3"};
  {
    RunningProgram job(command(flags), ranks);
    job.wait_for(checkpoint_path(run(), 3));
    job.send_to_rank(0, SIGKILL);
    CHECK(job.finish().status == 128 + SIGKILL);
  }
  {
    RunningProgram job(command(flags), ranks);
    const std::vector<fs::path> earlier = list_checkpoints(run());
    job.wait_until([&] { return list_checkpoints(run()) != earlier; });
    // The writer stands still while it is made sure that it is in a save.
    for (bool killed = false; !killed;) {
      job.wait_until([this] { return is_saving(); });
      job.send_to_rank(0, SIGSTOP);
      killed = is_saving();
      if (killed) job.send_to_rank(1, SIGKILL);
      job.send_to_rank(0, SIGCONT);
    }
    CHECK(job.finish().status == 128 + SIGKILL);
  }
  const Words to_the_end = flags + Words{"--stop-after", std::to_string(saved_step() + 2)};
  CHECK(train(to_the_end).says("resuming after step"));
  CHECK(!is_saving());
  const TwoRanks unbroken;
  unbroken.train(to_the_end);
  CHECK(metrics() == unbroken.metrics());
}

}  // namespace
}  // namespace spantrain
