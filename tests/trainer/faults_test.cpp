// Runs on which things go wrong, through the program, and what a run keeps against that.
#include <doctest/doctest.h>

#include <csignal>
#include <cstdlib>
#include <nlohmann/json.hpp>

#include "checkpoints/run_folder.h"
#include "core/files.h"
#include "core/text.h"
#include "tests/support/hardship.h"
#include "tests/trainer/project.h"
#include "trainer/run/saved_state.h"
#include "trainer/run/score_log.h"
#include "trainer/run/stop.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;
using testing::Outcome;
using testing::Project;
using testing::Words;
using testing::operator+;

// The router's weight overflows, so steps 2 and 3 have finite losses and gradients that are not.
const Words kTwoBadSteps = {"--resume", "--set=checkpoint={every: 2, keep: 9}",
                            "--set=stages=[{length: 320, steps: 1, batch: 2}, {length: 320, steps: 2, batch: 2, "
                            "micro_batch: 1, attention: {router_weight: 1e60}}, {length: 320, steps: 2, batch: 2}]"};
const Words kFourSteps = {"--resume", "--set=stages=[{length: 320, steps: 4}]"};

Words up_to(Index step) { return {"--stop-after", std::to_string(step)}; }

std::vector<Index> saved_steps(const Project& project) {
  std::vector<Index> steps;
  for (const fs::path& path : list_checkpoints(project.run())) steps.push_back(read_checkpoint(path).step);
  return steps;
}

// Every weight and moment.
std::vector<std::vector<float>> state_at(const Project& project, Index step) {
  const Checkpoint checkpoint = read_checkpoint(checkpoint_path(project.run(), step));
  std::vector<std::vector<float>> state;
  for (const StoredTensor& weight : checkpoint.model.weights) state.push_back(weight.values());
  for (const StoredMoments& moments : checkpoint.moments)
    state.insert(state.end(), {moments.first.values(), moments.second.values(), {static_cast<float>(moments.updates)}});
  return state;
}

bool holds_partial(const fs::path& folder) {
  std::error_code absent;
  return std::any_of(fs::directory_iterator(folder, absent), {}, is_partial);
}

const Project& run_with_skips() {
  static const Project project;
  if (!fs::exists(project.run())) CHECK(project.train(kTwoBadSteps).times_said("is skipped") == 2);
  return project;
}

TEST_CASE_FIXTURE(Project, "skipped steps are logged, change no weight or moment, and are resumed across exactly") {
  const std::vector<json> lines = run_with_skips().metrics();
  REQUIRE(lines.size() == 5);
  for (const json& line : lines) {
    const bool is_bad = line["stage"] == 1;
    CHECK(line.value("skipped", false) == is_bad);
    CHECK(line["grad_norm"].is_null() == is_bad);
    CHECK(line.value("non_finite", "").starts_with("the gradient of backbone.") == is_bad);
  }
  CHECK(saved_steps(run_with_skips()) == std::vector<Index>{4, 5});  // that of step 2 waited

  train(kTwoBadSteps + up_to(1));
  train(kTwoBadSteps + up_to(2));
  // The count of skips outlasts a job.
  const Outcome strict = attempt(kTwoBadSteps + Words{"--set=stop_after_skips=2"});
  CHECK(strict.status == 1);
  CHECK_MESSAGE(strict.says("step 3, stage 1: training stopped on a non-finite"), strict.errors);
  CHECK(strict.says("the first NaN or infinity is in " + lines[2].value("non_finite", "?")));
  CHECK(metrics().size() == 3);
  train(kTwoBadSteps + up_to(3));
  CHECK((state_at(*this, 3) == state_at(*this, 1)));
  train(kTwoBadSteps);
  check_equals(run_with_skips());
}

TEST_CASE_FIXTURE(Project, "a run that goes from 1 to 2 ranks sees the same samples, and skips the same steps") {
  if (!testing::can_launch_ranks()) return;
  train(kTwoBadSteps + up_to(1));
  ranks = 2;
  Words flags;
  SUBCASE("optimizer") { flags = {"--set=sharding=optimizer"}; }
  SUBCASE("full") { flags = {"--set=sharding=full"}; }
  CHECK(train(kTwoBadSteps + flags).times_said("is skipped") == 2);
  const std::vector<json> lines = metrics();
  const std::vector<json> alone = run_with_skips().metrics();
  REQUIRE(lines.size() == alone.size());
  for (std::size_t step = 0; step < lines.size(); ++step) {
    CHECK(lines[step].contains("skipped") == alone[step].contains("skipped"));
    CHECK(lines[step]["tokens"] == alone[step]["tokens"]);
    CHECK(lines[step]["loss"].get<double>() == doctest::Approx(alone[step]["loss"].get<double>()).epsilon(1e-5));
  }
}

TEST_CASE_FIXTURE(Project, "a stage that ends on a score, in decay and in bf16, resumes exactly at every step") {
  const auto with_goal = [](double loss) {
    return Words{"--resume", "--set=precision=bf16",
                 fmt::format("--set=stages=[{{length: 320, steps: 8, until: {{loss: {}, over: 3}}}}, "
                             "{{length: 320, steps: 1}}]",
                             loss)};
  };
  // A goal that the losses of steps 4 to 6 just meet, and only if the first of them is remembered to the last bit.
  const Project scout;
  scout.train(with_goal(0) + up_to(6));
  double sum = 0;
  for (const json& line : scout.metrics()) sum += line["step"] > 3 ? line["loss"].get<double>() : 0;
  const Words flags = with_goal(sum / 3);

  const Project whole;
  whole.train(flags);
  REQUIRE(whole.metrics().size() == 7);
  for (Index step = 1; step <= 7; ++step) train(flags + up_to(step));
  check_equals(whole);
}

TEST_CASE("the best step has the highest score, then the most exact matches, among those of the newest grid") {
  const testing::ScratchFolder scratch;
  const auto any = [](Index /*step*/) { return true; };
  ScoreLog log(scratch / "log", 0);
  CHECK(!log.best(any));
  log.add(1, {50, 10, "a"});
  log.add(2, {50, 20, "a"});
  log.add(3, {40, 40, "a"});
  CHECK(log.best(any) == 2);
  CHECK(log.best([](Index step) { return step != 2; }) == 1);
  log.add(4, {50, 20, "a"});
  CHECK(log.best(any) == 4);
  log.add(5, {0, 0, "harder"});
  CHECK(log.best(any) == 5);
  CHECK(ScoreLog(scratch / "log", 3).best(any) == 2);
  CHECK(ScoreLog(scratch / "log", 9).steps().size() == 3);
}

TEST_CASE_FIXTURE(Project, "the best checkpoint outlasts pruning, resumes and a move, and the run can go back to it") {
  const Words flags = {"--resume", "--set=stages=[{length: 320, steps: 7}]", "--set=checkpoint={every: 3, keep: 2}",
                       "--set=eval={depths: 1, every: 2}"};
  train(flags + up_to(3));
  CHECK(saved_steps(*this) == std::vector<Index>{2, 3});
  // So small a model scores nothing by itself.
  const fs::path scores = run() / "evaluations.jsonl";
  write_file(scores, replace_all(read_bytes(scores), R"("score": 0)", R"("score": 50)"));
  train(flags + up_to(5));
  CHECK(train(flags).out.find("best.h5") != std::string::npos);
  CHECK(saved_steps(*this) == std::vector<Index>{2, 6, 7});
  fs::rename(std::exchange(home, scratch / "moved"), scratch / "moved");
  CHECK(json::parse(testing::run_program({"inspect", run() / "best.h5", "--json"}).out).at("step") == 2);

  train(Words{"--resume", run() / "best.h5"} + Words(flags.begin() + 1, flags.end()) + up_to(2));
  CHECK(saved_steps(*this) == std::vector<Index>{2});
  CHECK(split(trim(read_bytes(run() / "evaluations.jsonl")), "\n").size() == 1);
}

TEST_CASE("a job times a save before its time is up, and goes by the slowest") {
  CHECK(!Deadline(std::nullopt).needs_timed_save());
  CHECK(!Deadline(1e9).needs_timed_save());
  CHECK(Deadline(0).needs_timed_save());
  Deadline deadline(1e9);
  deadline.note_progress();
  CHECK(!deadline.too_near_for(1e8));
  CHECK(deadline.too_near_for(9e8));
  deadline.note_save(6e8);
  deadline.note_save(1);
  CHECK(deadline.too_near_for(0));
}

TEST_CASE_FIXTURE(Project, "a full disk ends a run or an export cleanly, and harms nothing earlier") {
  const auto with_room = [](rlim_t bytes, const Words& arguments) {
    const testing::FileSizeLimit limit(bytes);
    return testing::run_program(arguments);
  };
  train(kFourSteps + up_to(2));
  const Outcome full = with_room(30'000, command(kFourSteps));
  CHECK(full.status == 1);
  CHECK_MESSAGE(full.says("cannot write " + checkpoint_path(run(), 4).string()), full.errors);
  CHECK(saved_steps(*this) == std::vector<Index>{2});
  CHECK(!holds_partial(run() / "checkpoints"));
  train(kFourSteps);
  CHECK(metrics().size() == 4);

  const auto before = files();
  for (const fs::path& out : {run() / "export", home / "new/export"}) {
    const Outcome failed = with_room(30'000, {"export", run(), "--out", out});
    CHECK(failed.status == 1);
    CHECK_MESSAGE(failed.says("cannot write " + (out / "model.safetensors").string()), failed.errors);
    CHECK((files() == before));
  }
}

TEST_CASE_FIXTURE(Project, "a read-only folder is refused before any work, and can still be read") {
  train(kFourSteps + up_to(1));
  testing::with_permissions_in_force([this] {
    for (const fs::path& folder : {run(), run() / "checkpoints"}) {
      fs::permissions(folder, fs::perms::owner_write, fs::perm_options::remove);
      check_refused(kFourSteps, "Permission denied");
      CHECK(testing::run_program({"export", run(), "--out", scratch / "export"}).status == 0);
      fs::permissions(folder, fs::perms::owner_write, fs::perm_options::add);
    }
  });
}

TEST_CASE_FIXTURE(Project, "a run survives outputs that nobody reads, or that are closed, and a lost TensorBoard") {
  train(kTwoBadSteps + up_to(1));
  write_file(checkpoint_path(run(), 2), "damaged, which earns a warning");
  fs::remove_all(run() / "tensorboard");
  write_file(run() / "tensorboard", "a file in the folder's place");
  std::string outputs;
  SUBCASE("a pipe") { outputs = "3<>pipe >pipe 2>&1 3<&-"; }
  SUBCASE("closed") { outputs = "<&- >&- 2>&-"; }
  const std::string line = fmt::format("cd '{}' && mkfifo pipe && '{}' '{}' {}", scratch.path().string(),
                                       SPANTRAIN_PROGRAM, join(command(kTwoBadSteps), "' '"), outputs);
  CHECK(std::system(line.c_str()) == 0);
  check_equals(run_with_skips());
}

TEST_CASE_FIXTURE(Project, "a signal in the middle of a save lets it finish") {
  testing::RunningProgram job(command({"--set=stages.0.steps=1M", "--set=checkpoint.every=1"}));
  for (bool is_sent = false; !is_sent;) {
    job.wait_until([this] { return holds_partial(run() / "checkpoints"); });
    job.send(SIGSTOP);
    is_sent = holds_partial(run() / "checkpoints");
    if (is_sent) job.send(SIGTERM);
    job.send(SIGCONT);
  }
  CHECK(job.finish().status == 128 + SIGTERM);
  CHECK(saved_step() == std::ssize(metrics()));
  CHECK(!holds_partial(run() / "checkpoints"));
}

TEST_CASE_FIXTURE(Project, "a run goes on with its stored recipe, if the shipped one has changed since it began") {
  const Words small = {"--out", run(), "--resume", "--threads=1", "--set=stages.0.batch=1"};
  const auto go = [&](const std::string& recipe, const Words& flags) {
    return testing::run_program(Words{"train", recipe} + small + flags);
  };
  const auto begin = [&](const std::string& text, const std::optional<std::string>& fingerprint) {
    write_file(home / "earlier.yaml", text);
    REQUIRE(go(home / "earlier.yaml", up_to(1) + Words{"--set=stages.1.steps=5"}).status == 0);
    Checkpoint checkpoint = read_checkpoint(checkpoint_path(run(), 1));
    SavedState state = load_state(checkpoint);
    REQUIRE(state.files.erase("the shipped recipe") == 1);
    if (fingerprint) state.files["the shipped recipe"] = *fingerprint;
    store_state(state, checkpoint);
    write_checkpoint(checkpoint_path(run(), 1), checkpoint);
  };
  const std::string demo = read_bytes(SPANTRAIN_SOURCE_DIR "/recipes/demo.yaml");
  bool has_changed = true;
  SUBCASE("by its fingerprint") { begin(demo, "demo 0123"); }
  SUBCASE("in the steps done, for a run of the first release") { begin(replace_all(demo, "kind: muon, ", ""), {}); }
  SUBCASE("in a later stage, for such a run") { begin(replace_all(demo, "min_length: 48k", "min_length: 40k"), {}); }
  SUBCASE("not at all, for such a run") {
    begin(demo, {});
    has_changed = false;
  }
  const std::string began_with = read_bytes(run() / "recipe.yaml");
  CHECK(go("demo", {"--set=seed=2"}).says("seed: was 1, now 2"));
  for (const Index step : {2, 3}) {
    CHECK(go("demo", up_to(step)).says("going on with the run's own") == has_changed);
    CHECK(saved_step() == step);
    // With the shipped recipe, an override that is left out no longer applies.
    CHECK((read_bytes(run() / "recipe.yaml") == began_with) == has_changed);
  }
  CHECK(go("ruler", up_to(4)).says("cannot resume"));
}

TEST_CASE_FIXTURE(Project,
                  "a recipe of the user's in the run folder is kept, and a link to one is not written through") {
  const fs::path own = home / "recipe.yaml";
  const std::string text = "# mine\n" + read_bytes(own);
  write_file(own, text);
  write_file(run() / "recipe.yaml", text);
  CHECK(train(kFourSteps + up_to(1)).says("yours is kept as"));
  CHECK(read_bytes(run() / "recipe.original.yaml") == text);
  CHECK_FALSE(train(kFourSteps + up_to(1)).says("yours is kept as"));

  write_file(own, text + "# changed\n");
  fs::remove(run() / "recipe.yaml");
  fs::create_symlink(own, run() / "recipe.yaml");
  train(kFourSteps + up_to(1));
  CHECK(read_bytes(own) == text + "# changed\n");
  CHECK(read_bytes(run() / "recipe.original.yaml") == text);
  CHECK(read_bytes(run() / "recipe.original-2.yaml") == read_bytes(own));
}

TEST_CASE_FIXTURE(Project, "a misspelt key in the file ends in status 2, with its place and the nearest match") {
  write_file(home / "recipe.yaml", replace_all(read_bytes(home / "recipe.yaml"), "warmup:", "warmpu:"));
  for (const char* part : {"recipe.yaml:7", "optimizer.warmpu", "'warmup'"}) check_refused({}, part);
}

}  // namespace
}  // namespace spantrain
