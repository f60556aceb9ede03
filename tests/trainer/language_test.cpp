// Is it still a language model? Perplexity, validation from step 0, and a fine-tune beside its starting model.
#include <doctest/doctest.h>

#include <cmath>
#include <nlohmann/json.hpp>

#include "checkpoints/run_folder.h"
#include "core/files.h"
#include "core/text.h"
#include "inference/open_model.h"
#include "tests/trainer/project.h"
#include "trainer/eval/text_evaluation.h"
#include "trainer/report/report.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;
using testing::Outcome;
using testing::Project;
using testing::Words;
using testing::operator+;

json json_in(const fs::path& file) { return json::parse(read_bytes(file)); }

// Dense, and with large weights, so that every token has a loss of its own.
const Project& pretrained() {
  static const Project project;
  if (!fs::exists(project.run()))
    project.train({"--set=model.initializer_range=0.5", "--set=attention={kind: dense}",
                   "--set=stages=[{length: 320, steps: 1}]"});
  return project;
}

struct Conversion : Project {
  Conversion() { fs::copy(pretrained().run() / "export", home / "start"); }

  Words flags(const std::string& before = "[100, 320]") const {
    return {"--resume",
            "--set=model={from: " + (home / "start").string() + "}",
            "--set=attention.kind=superlinear",
            "--set=data.template='Q: {prompt} A:'",
            "--set=stages=[{length: 320, steps: 2}]",
            fmt::format("--set=eval={{tasks: [niah_single_1], lengths: [320, 384], depths: 1, samples: {{320: 2}}, "
                        "text: {{path: {}, lengths: [100, 200], samples: {{100: 3}}}}, prompts: ['one, <two>'], "
                        "max_new_tokens: 5, before: {{lengths: {}}}}}",
                        (home / "prose.txt").string(), before)};
  }
  json before(Index number) const { return json_in(run() / "before.json").at("measurements").at(number).at("scores"); }
};

TEST_CASE_FIXTURE(Project, "a text's losses are those of whole forward passes over its pieces, in any chunks") {
  const Words sets = {"attention.kind=superlinear", "attention.window=24"};
  const Words eval = {
      "eval", pretrained().run(), "--text", home / "prose.txt", "--threads=1", "--set", sets[0], "--set", sets[1]};
  const Words three = eval + Words{"--lengths=150,2", "--samples=3"};
  REQUIRE(testing::run_program(three + Words{"--out", home / "out"}).status == 0);
  const json scores = json_in(home / "out/scores.json").at("text");
  REQUIRE(scores.size() == 2);
  CHECK(scores[1]["length"] == 150);
  CHECK(scores[1]["samples"] == 3);

  const OpenedModel opened = open_model(pretrained().run(), Device::cpu, sets);
  const std::vector<Index> tokens = opened.tokenizer().encode(read_text(home / "prose.txt"));
  const auto loss_of = [&](Index from, Index to, Index pieces) {
    double sum = 0;
    for (Index piece = 0; piece < pieces; ++piece) {
      Batch batch;
      batch.tokens.assign(tokens.begin() + 150 * piece, tokens.begin() + 150 * (piece + 1));
      batch.starts = {0, 150};
      for (Index position = from; position < to; ++position) {
        batch.loss_rows.push_back(position - 1);
        batch.targets.push_back(batch.tokens[position]);
      }
      sum += opened.model->forward(batch, {}).loss;
    }
    return doctest::Approx(sum / static_cast<double>(pieces * (to - from))).epsilon(1e-5);
  };
  CHECK(scores[1]["loss"].get<double>() == loss_of(1, 150, 3));
  CHECK(scores[1]["perplexity"].get<double>() == std::exp(scores[1]["loss"].get<double>()));
  Index next = 1;
  for (const json& range : scores[1]["by_position"]) {
    CHECK(range["from"] == std::exchange(next, range["to"].get<Index>()));
    CHECK(range["loss"].get<double>() == loss_of(range["from"], range["to"], 3));
  }
  CHECK(next == 150);
  const std::vector<float> chunked = token_losses(*opened.model, std::span(tokens).first(150), 37).value();
  for (const Index position : {1, 37, 38, 149}) CHECK(chunked.at(position - 1) == loss_of(position, position + 1, 1));

  const Outcome too_long = testing::run_program(eval + Words{"--lengths=64,16M", "--out", home / "never"});
  CHECK(too_long.status == 2);
  CHECK(too_long.says(fmt::format("prose.txt has {} tokens, too few", tokens.size())));
  CHECK(!fs::exists(home / "never"));

  if (!testing::can_launch_ranks()) return;
  REQUIRE(testing::run_program(three + Words{"--out", home / "ranks", "--set=sharding=full"}, 2).status == 0);
  CHECK(read_bytes(home / "ranks/scores.json") == read_bytes(home / "out/scores.json"));
}

TEST_CASE_FIXTURE(Conversion, "before is the unconverted model on the same samples, and is measured once") {
  CHECK(train(flags() + Words{"--stop-after=1"}).times_said("before, on") == 2);
  const auto run_on_start = [this](const Words& words) {
    return testing::run_program(Words{words[0], home / "start", "--threads=2", "--set=data.template='Q: {prompt} A:'"} +
                                Words(words.begin() + 1, words.end()));
  };
  run_on_start({"eval", "--text", home / "prose.txt", "--lengths=100", "--samples=3", "--out", home / "text"});
  run_on_start(
      {"eval", "--tasks=niah_single_1", "--lengths=320", "--depths=1", "--samples=2", "--out", home / "tasks"});
  CHECK(before(0)["continuations"][0]["text"].get<std::string>() + "\n" ==
        run_on_start({"generate", "--prompt=one, <two>", "--max-new-tokens=5"}).out);
  const auto results_of = [](json scores) {
    scores.erase("settings");
    return scores;
  };
  CHECK(results_of(before(1)) == results_of(json_in(home / "text/scores.json")));
  CHECK(results_of(before(2)) == results_of(json_in(home / "tasks/scores.json")));
  CHECK(before(2)["settings"]["attention"] == json_in(home / "tasks/scores.json")["settings"]["attention"]);

  CHECK(!train(flags()).says("starting model"));
  const json after = json_in(run() / "eval/scores.json");
  CHECK(after["samples"] == 3);
  CHECK(after["text"][1]["samples"] == 1);
  CHECK(after["text"][0]["loss"] != before(1)["text"][0]["loss"]);
  const auto report_has = [this](const std::string& part) {
    return split(read_bytes(run() / "report.html"), part).size() - 1;
  };
  CHECK(report_has(fmt::format("<td>100</td><td>3</td><td>{:.2f}</td><td>{:.2f}</td>",
                               before(1)["text"][0]["perplexity"].get<double>(),
                               after["text"][0]["perplexity"].get<double>())) == 1);
  CHECK(report_has("not measured") == 2);
  CHECK(report_has("<td>one, &#60;two&#62;</td>") == 1);
  CHECK(report_has("<g class=\"before\">") == 1);

  // A further length costs that length alone, and the final evaluation stands.
  const Outcome more = train(flags("[200, 320]"));
  CHECK(more.times_said("before, on") == 1);
  CHECK(more.times_said("routing misses") == 0);
  CHECK(report_has("<td>100</td><td>3</td><td><i>not measured") == 1);

  fs::remove_all(home / "start");
  CHECK(train(flags("[100, 200, 320, 384]")).says("eval.before is not measured"));
  CHECK(report_has("not measured") == 1);
}

TEST_CASE_FIXTURE(Conversion, "jobs that are out of time, on any ranks, finish the evaluation of before part by part") {
  if (testing::can_launch_ranks()) ranks = 2;
  for (std::size_t parts = 1; parts <= 3; ++parts) {
    train(flags() + Words{"--time-limit=0.001s", "--set=sharding=full"});
    CHECK(json_in(run() / "before.json")["measurements"].size() == parts);
    CHECK(saved_step() == 0);
  }
}

TEST_CASE_FIXTURE(Project, "a run folder's before.json of version 1 is shown") {
  write_file(run() / "before.json", R"({"version": 1, "measurements": [
      {"key": "a", "in_use": true, "scores": {"text": [{"length": 4096, "samples": 2, "loss": 0, "by_position": []}]}}]})");
  write_report(run());
  CHECK(read_bytes(run() / "report.html").find("<td>4K</td><td>2</td><td>1.00</td>") != std::string::npos);
}

TEST_CASE_FIXTURE(Project, "a recipe may score the held-out prose alone, and is refused what cannot be evaluated") {
  check_refused({"--set=eval={tasks: []}"}, "nothing to evaluate");
  check_refused({"--set=eval={before: true}"}, "trains from scratch");
  check_refused({"--set=eval={text: {lengths: [64M]}}"}, "eval.text: the held-out default prose has");
  check_refused({"--set=eval={samples: {long: 2}}"}, "eval.samples.long");
  check_refused({"--set=eval={prompts: [{Question: why}]}"}, "in quotes");
  train({"--set=stages=[{length: 320, steps: 2}]", "--set=eval={tasks: [], text: {}, every: 1}"});
  for (const char* folder : {"eval", "eval/step-00000001"})
    CHECK(json_in(run() / folder / "scores.json")["text"][0]["length"] == 320);
  CHECK(!fs::exists(run() / "evaluations.jsonl"));
}

TEST_CASE_FIXTURE(Project, "validation starts at step 0, and its lowest loss can choose the best checkpoint") {
  write_file(home / "rows.jsonl", R"({"prompt": "one two", "completion": " three"})");
  // The last stage ruins the model.
  const Words flags = {
      "--resume",
      "--set=data={file: " + (home / "rows.jsonl").string() + ", validation: " + (home / "rows.jsonl").string() + "}",
      "--set=stages=[{length: 320, steps: 3}, {length: 64, steps: 2, optimizer: {lr: 30, warmup: 0}}]",
      "--set=validate_every=1", "--set=checkpoint={every: 0, keep: 1, best: validation_loss}"};
  CHECK(train(flags + Words{"--stop-after=0"}).says("step 0: validation loss"));
  CHECK(!train(flags).says("step 0: validation loss"));
  const std::vector<json> lines = metrics();
  REQUIRE(lines.size() == 5);
  // The first step's loss is on the same row, before any update.
  const std::string log = read_bytes(run() / "validations.jsonl");
  CHECK(json::parse(split(log, "\n")[0])["validation_loss"].get<double>() ==
        doctest::Approx(lines[0]["loss"].get<double>()));
  REQUIRE(lines[4]["validation_loss"] > lines[2]["validation_loss"]);
  CHECK(fs::equivalent(run() / "best.h5", checkpoint_path(run(), 3)));
  CHECK(list_checkpoints(run()).size() == 2);
}

}  // namespace
}  // namespace spantrain
