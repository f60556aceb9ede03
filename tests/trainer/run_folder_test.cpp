// A run never overwrites or deletes what it did not write or cannot make again, and what its folder shows belongs to
// the weights that it has.
#include <doctest/doctest.h>
#include <sys/stat.h>

#include <csignal>
#include <fstream>
#include <nlohmann/json.hpp>

#include "checkpoints/run_folder.h"
#include "config/changes.h"
#include "core/files.h"
#include "core/text.h"
#include "tests/trainer/project.h"
#include "trainer/run/load_recipe.h"
#include "trainer/run/log_lines.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using testing::Project;
using testing::run_program;
using testing::Words;
using testing::operator+;

struct ShortRun : Project {
  Words six = {"--set=stages=[{length: 320, steps: 6}]", "--set=checkpoint={every: 2, keep: 9}"};
  Words resume = six + Words{"--resume"};

  Words from_step(Index step) const { return six + Words{"--resume", checkpoint_path(run(), step)}; }
  Words lora_on(const fs::path& model) const {
    return six + Words{"--set=model={from: " + model.string() + "}", "--set=lora={rank: 2}"};
  }
  bool keeps(const std::string& bytes) const {
    return std::ranges::any_of(files(), [&bytes](const auto& file) { return file.second == bytes; });
  }
};

TEST_CASE_FIXTURE(ShortRun, "a finished run whose checkpoints are gone is refused, not started again") {
  train(six);
  fs::remove_all(run() / "checkpoints");
  check_refused(resume, "checkpoints are gone");
  fs::create_directory_symlink(scratch / "disk", run() / "checkpoints");
  check_refused(resume, "mount or restore");
}

TEST_CASE_FIXTURE(ShortRun, "an unfinished run without checkpoints starts again, and its metrics are kept") {
  train(six + Words{"--stop-after=3"});
  const std::string lines = read_bytes(run() / "metrics.jsonl");
  fs::remove_all(run() / "checkpoints");
  train(resume + Words{"--stop-after=1"});
  CHECK(read_bytes(run() / "metrics.jsonl.superseded") == lines);
}

TEST_CASE_FIXTURE(ShortRun, "a new run is refused a folder whose files it would overwrite") {
  for (const char* name : {"export/config.json", "eval/scores.json", "report.html", "evaluations.jsonl"}) {
    write_file(run() / name, "mine");
    check_refused(resume, name);
    fs::remove_all(run());
  }
}

TEST_CASE_FIXTURE(ShortRun, "what a rewind, a fallback or an extension outdates is kept, and is no longer shown") {
  six.emplace_back("--set=eval={depths: 1, every: 4, tasks: [niah_single_1]}");
  train(six);
  std::vector<std::string> precious = {weights(), read_bytes(run() / "eval/predictions.jsonl")};
  const std::string lines = read_bytes(run() / "metrics.jsonl");
  Words again = six + Words{"--resume", "--stop-after=4"};
  SUBCASE("two rewinds") {
    precious.insert(precious.end(), {lines, read_bytes(checkpoint_path(run(), 4))});
    train(from_step(2) + Words{"--set=stages.0.steps=8"});
    precious.insert(precious.end(), {weights(), read_bytes(checkpoint_path(run(), 4))});
    again = from_step(2) + Words{"--stop-after=3"};
  }
  SUBCASE("a damaged checkpoint") {
    precious.push_back(lines);
    write_file(checkpoint_path(run(), 6), "damaged");
  }
  SUBCASE("a deleted checkpoint, with the marks of version 1") {
    precious.push_back(lines);
    for (const char* name : {"step", "export.files", "eval.files"}) fs::remove(run() / ".current" / name);
    CHECK(train(six + Words{"--resume"}).times_said("is kept as") == 0);
    fs::remove(checkpoint_path(run(), 6));
  }
  SUBCASE("an extension") { again = six + Words{"--resume", "--set=stages.0.steps=9", "--stop-after=7"}; }
  train(again);
  for (const std::string& bytes : precious) CHECK(keeps(bytes));
  CHECK(!fs::exists(run() / "export"));
  CHECK(!fs::exists(run() / "eval/scores.json"));
  CHECK(fs::exists(run() / "eval/step-00000004") == (saved_step() >= 4));
  CHECK((read_bytes(run() / "report.html").find("Retrieval after step 4") != std::string::npos) == (saved_step() >= 4));
}

TEST_CASE_FIXTURE(ShortRun, "an export that lacks any of its files is made again, and an edited one is let be") {
  train(six);
  const std::string first = weights();
  for (const char* name : {"model.safetensors", "config.json", "spantrain.json", ""}) {
    fs::remove_all(run() / "export" / name);
    train(resume);
    CHECK(fs::exists(run() / "export" / name));
    CHECK((weights() == first));
  }
  const std::string edited = read_bytes(run() / "export/config.json") + "\n\n";
  write_file(run() / "export/config.json", edited);
  train(resume);
  CHECK(read_bytes(run() / "export/config.json") == edited);
}

TEST_CASE("a log is read in any layout, and one with unreadable lines is copied before it is mended") {
  const testing::ScratchFolder scratch;
  for (const char* text :
       {"\xEF\xBB\xBF{\"step\": 1}\r\n{\"step\": 2}\r\n{\"step\": 3}\r\n", "{\"a\":[1],\"step\":1}\n{\"step\":2}",
        "{\n  \"a\": [\n    1\n  ],\n  \"step\": 1\n}\n{\n  \"step\": 2\n}\n",
        "{\"step\": 1}\n\n{\"step\": 2}\n{\"st"}) {
    CAPTURE(text);
    CHECK(keep_log_lines(scratch.write("log", text), 2).size() == 2);
    CHECK(split(read_bytes(scratch / "log"), "}\n").size() == 3);
    CHECK(!fs::exists(scratch / "log.damaged"));
  }
  const std::string noted = "# my note\n{\"step\": 1}\n";
  CHECK(keep_log_lines(scratch.write("log", noted), 2).size() == 1);
  CHECK(read_bytes(scratch / "log.damaged") == noted);
}

TEST_CASE_FIXTURE(ShortRun, "a run goes on exactly from metrics that were saved compactly and with CRLF") {
  train(six + Words{"--stop-after=4"});
  const fs::path file = run() / "metrics.jsonl";
  write_file(file, replace_all(replace_all(read_bytes(file), ": ", ":"), "\n", "\r\n"));
  train(resume);
  const ShortRun unbroken;
  unbroken.train(six);
  check_equals(unbroken);
}

TEST_CASE_FIXTURE(ShortRun, "the best checkpoint outlasts the loss of its score") {
  resume = resume + Words{"--set=checkpoint.keep=1", "--set=eval={depths: 1, every: 2, tasks: [niah_single_1]}"};
  train(resume + Words{"--stop-after=3"});
  const fs::path scores = run() / "eval/step-00000002/scores.json";
  write_file(scores, replace_all(read_bytes(scores), R"("score": 0.0)", R"("score": 50)"));
  SUBCASE("a cut log") { fs::resize_file(run() / "evaluations.jsonl", 20); }
  SUBCASE("no log, and no scores") {
    fs::remove(run() / "evaluations.jsonl");
    fs::remove_all(run() / "eval");
  }
  SUBCASE("other samples") { resume.emplace_back("--set=eval.seed=7"); }
  train(resume + Words{"--stop-after=5"});
  train(resume);
  CHECK(list_checkpoints(run()) == std::vector{checkpoint_path(run(), 2), checkpoint_path(run(), 6)});
  const bool can_compare = fs::exists(scores) && resume.back() != "--set=eval.seed=7";
  CHECK(fs::equivalent(run() / "best.h5", checkpoint_path(run(), can_compare ? 2 : 6)));
}

TEST_CASE_FIXTURE(ShortRun, "a LoRA run spares a folder named base, and needs no other run's folder") {
  const ShortRun parent;
  parent.train(six);
  const ShortRun first;
  Words flags = lora_on(parent.run());
  SUBCASE("from a checkpoint") {}
  SUBCASE("from an export") { flags = lora_on(parent.run() / "export"); }
  SUBCASE("as a branch") {
    first.train(flags);
    flags = flags + Words{"--resume", checkpoint_path(first.run(), 2)};
  }
  write_file(run() / "base/model.safetensors", "mine");
  train(flags + Words{"--stop-after=4"});
  CHECK(read_bytes(run() / "base/model.safetensors") == "mine");

  fs::remove_all(first.run());
  parent.train(resume + Words{"--set=stages.0.steps=7"});
  train(Words(flags.begin(), flags.begin() + 4) + Words{"--resume"});
  fs::remove_all(parent.run());
  REQUIRE(run_program({"export", run(), "--out", home / "out"}).status == 0);
  CHECK((read_bytes(home / "out/model.safetensors") == weights()));
}

TEST_CASE_FIXTURE(ShortRun, "probe and eval do not write over their inputs") {
  train(six + Words{"--set=eval={depths: 1, tasks: [niah_single_1]}"});
  write_file(home / "input.json", R"({"tokens": [1, 2, 3], "loss_positions": [0]})");
  const Words probe = {"probe", run(), "--input", home / "input.json", "--out"};
  for (int time = 0; time < 2; ++time) CHECK(run_program(probe + Words{home / "probe.safetensors"}).status == 0);
  const auto before = files();
  for (const fs::path& input : {checkpoint_path(run(), 6), home / "input.json", run() / "export/tokenizer.json"})
    CHECK(run_program(probe + Words{input}).status == 2);
  CHECK(run_program({"eval", run(), "--data", run() / "eval/predictions.jsonl", "--out", run() / "eval"})
            .says("would overwrite"));
  CHECK((files() == before));
}

TEST_CASE_FIXTURE(ShortRun, "an edit in the middle of a large file, or other default prose, is noticed on resuming") {
  std::string text(9 << 20, 'a');
  write_file(home / "prose.txt", text);
  Recipe recipe = load_recipe(home / "recipe.yaml", {});
  Fingerprints then = fingerprint_files(recipe);
  const auto check = [&] {
    const Fingerprints now = fingerprint_files(recipe);
    check_changes({recipe, then}, {recipe, now}, 0, 1);
  };
  text[text.size() / 2] = 'b';
  write_file(home / "prose.txt", text);
  CHECK_THROWS_WITH_AS(check(), doctest::Contains("prose.txt has changed"), InputError);
  for (auto& entry : then) entry.second.resize(16);  // as the first release stored them
  CHECK_NOTHROW(check());

  recipe.stages[0].data.haystack.clear();
  then = fingerprint_files(recipe);
  CHECK_NOTHROW(check());
  then.at("the default prose") = "0";
  CHECK_THROWS_WITH_AS(check(), doctest::Contains("the default prose"), InputError);
}

TEST_CASE_FIXTURE(ShortRun, "a pipe in the run folder hangs nothing, and files that look like locks stay") {
  write_file(run() / ".lock-notes", "mine");
  for (const char* name : {".lock-1", "report.html"}) REQUIRE(mkfifo((run() / name).c_str(), 0600) == 0);
  check_refused(resume, "is a pipe");
  fs::remove(run() / "report.html");
  train(resume);
  CHECK(fs::is_fifo(run() / ".lock-1"));
  CHECK(fs::exists(run() / ".lock-notes"));
}

TEST_CASE_FIXTURE(ShortRun, "a signal ends a start-up that is still reading its input") {
  fs::remove(home / "recipe.yaml");
  REQUIRE(mkfifo((home / "recipe.yaml").c_str(), 0600) == 0);
  testing::RunningProgram job(command({}));
  const std::ofstream writer(home / "recipe.yaml");  // opens once the program does
  job.send(SIGTERM);
  CHECK(job.finish().status == 128 + SIGTERM);
  CHECK(!fs::exists(run()));
}

}  // namespace
}  // namespace spantrain
