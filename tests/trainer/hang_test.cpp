// A job whose rank is stuck ends and names it, and one that is only slow goes on. tests/cluster has the cases that need
// two hosts.
#include <doctest/doctest.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>

#include "core/files.h"
#include "core/text.h"
#include "kernels/collectives/watchdog.h"
#include "tests/trainer/project.h"

namespace spantrain {
namespace {

using kernels::Awaited;
using kernels::RankHealth;
using testing::Outcome;
using testing::RunningProgram;
using testing::Words;
using testing::operator+;

doctest::String hang_of(const std::vector<RankHealth>& ranks) {
  return kernels::find_hang(ranks, 60).value_or("none").c_str();
}

RankHealth rank_that_idles(int rank, double seconds, Awaited awaited) {
  return {.rank = rank, .host = rank < 2 ? "a" : "b", .activity = {seconds, awaited}};
}

TEST_CASE("a hang is blamed on the ranks that the others wait for") {
  std::vector<RankHealth> ranks;
  for (int rank = 0; rank < 4; ++rank) ranks.push_back(rank_that_idles(rank, 1000, Awaited::ranks));
  CHECK(hang_of(ranks) == doctest::Contains("rank 3 on b waited for each other for 1m00s"));

  ranks[1] = rank_that_idles(1, 1000, Awaited::gpu);
  CHECK(hang_of(ranks) ==
        "rank 1 on a waited for a GPU for 1m00s: a GPU, or the network between the GPUs, does not answer");

  ranks[0] = rank_that_idles(0, 59, Awaited::nothing);
  CHECK(hang_of(ranks) == "none");

  ranks[2] = rank_that_idles(2, 60, Awaited::nothing);
  CHECK(std::string(hang_of(ranks).c_str()).starts_with("rank 2 on b made no progress"));

  ranks[2].silent_seconds = 60;
  ranks[3].silent_seconds = 59;
  CHECK(hang_of(ranks) == doctest::Contains("no heartbeat from rank 2 on b, rank 3 on b has reached rank 0"));
}

TEST_CASE("polling in a wait is no progress, but computing is") {
  kernels::ActivityMeter meter;
  CHECK(meter.read(5).idle_seconds == 0);
  {
    const kernels::Waiting waiting(Awaited::gpu);
    CHECK(meter.read(5).idle_seconds == 0);
    CHECK(meter.read(5).idle_seconds == 5);
    CHECK(meter.read(5).awaited == Awaited::gpu);
  }
  meter.read(5);
  const kernels::Activity activity = meter.read(5);
  CHECK(activity.idle_seconds == 0);
  CHECK(activity.awaited == Awaited::nothing);
}

struct ImpatientRanks : testing::Project {
  ImpatientRanks() {
    ranks = 2;
    write_file(home / "recipe.yaml", read_bytes(home / "recipe.yaml") + "rank_timeout: 2s\n");
  }

  // Its second rank reads the haystack from a pipe.
  RunningProgram job_with_pipe() const {
    REQUIRE(mkfifo(pipe.c_str(), 0600) == 0);
    return RunningProgram(command({}), ranks, {"--set", "data.haystack=" + pipe.string()});
  }

  std::filesystem::path pipe = home / "pipe";
};

TEST_CASE_FIXTURE(ImpatientRanks, "a job survives a suspension of all its ranks, and ends if one stays stopped") {
  if (!testing::can_launch_ranks()) return;
  RunningProgram job(command({"--set", "checkpoint.every=0", "--set", "stages=[{length: 320, steps: 1M}]"}), ranks);
  job.wait_for(run() / "metrics.jsonl");
  for (const int rank : {0, 1}) job.send_to_rank(rank, SIGSTOP);
  sleep(3);
  const auto logged = std::filesystem::file_size(run() / "metrics.jsonl");
  job.send_to_rank(0, SIGCONT);
  usleep(500'000);
  job.send_to_rank(1, SIGCONT);
  job.wait_until([&] { return std::filesystem::file_size(run() / "metrics.jsonl") > logged + 1000; });

  job.send_to_rank(1, SIGSTOP);
  const Outcome outcome = job.finish();
  CHECK(outcome.status == kLostRankStatus);
  CHECK_MESSAGE(outcome.times_said("error: no heartbeat from rank 1 on ") == 1, outcome.errors);
}

TEST_CASE_FIXTURE(ImpatientRanks, "a rank that is blocked on a file is named, although its heartbeats go on") {
  if (!testing::can_launch_ranks()) return;
  const Outcome outcome = job_with_pipe().finish();
  CHECK(outcome.status == kLostRankStatus);
  CHECK_MESSAGE(outcome.says("error: rank 1 on "), outcome.errors);
  CHECK(outcome.says("made no progress for 2s"));
}

TEST_CASE_FIXTURE(ImpatientRanks, "a slow rank may keep the others waiting for longer than rank_timeout") {
  if (!testing::can_launch_ranks()) return;
  RunningProgram job = job_with_pipe();
  int writer = -1;
  job.wait_until([&] { return (writer = open(pipe.c_str(), O_WRONLY | O_NONBLOCK)) >= 0; });
  const auto earlier = std::signal(SIGPIPE, SIG_IGN);
  for (int word = 0; word < 40 && write(writer, "word. ", 6) == 6; ++word) usleep(100'000);
  std::signal(SIGPIPE, earlier);
  close(writer);
  const Outcome outcome = job.finish();
  CHECK_MESSAGE(outcome.status == 2, outcome.errors);  // the ranks have met again, and found that their inputs differ
}

TEST_CASE_FIXTURE(testing::Project, "rank_timeout is checked, stored, and may change on resuming") {
  check_refused({"--set", "rank_timeout=soon"}, "not a duration");
  check_refused({"--set", "rank_timeout=0.5s"}, "1s or more");
  train({"--stop-after", "1", "--set", "rank_timeout=1h30m"});
  CHECK(read_bytes(run() / "recipe.yaml").find("rank_timeout: 90m\n") != std::string::npos);
  train({"--stop-after", "2", "--resume", "--set", "rank_timeout=90"});
  CHECK(read_bytes(run() / "recipe.yaml").find("rank_timeout: 90s\n") != std::string::npos);
  const Words eval = {"eval", run(), "--lengths", "320", "--depths", "1", "--threads", "1", "--out", home / "scores"};
  CHECK(testing::run_program(eval + Words{"--set", "rank_timeout=5s"}).status == 0);
}

// Only one of the two processes runs the program, so a command that joined the launcher would fail or wait for ever.
TEST_CASE_FIXTURE(testing::Project, "--version, --help and plan do not join the launcher") {
  if (!testing::can_launch_ranks()) return;
  const std::string script = fmt::format("'{0}' --version && '{0}' train --help && '{0}' plan '{1}' --json --threads 1",
                                         SPANTRAIN_PROGRAM, (home / "recipe.yaml").string());
  write_file(home / "script", script);
  const std::string launch = fmt::format("'{0}' -n 1 sh '{1}/script' : -n 1 true : -n 1 sh '{1}/script' >'{1}/out'",
                                         join(testing::launcher_words(scratch.path()), "' '"), home.string());
  REQUIRE(std::system(launch.c_str()) == 0);
  const Outcome outcome{.out = read_bytes(home / "out"), .errors = ""};
  for (const char* text : {"(back ends: ", "Usage: spantrain train", "\"trained_parameters\""})
    CHECK_MESSAGE(outcome.times_said(text) == 1, outcome.out);
}

}  // namespace
}  // namespace spantrain
