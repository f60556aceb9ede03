// A user's data through the program: packing, epochs, globs and chat templates.
#include <doctest/doctest.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "checkpoints/safetensors.h"
#include "core/files.h"
#include "tests/trainer/project.h"

namespace spantrain {
namespace {

using testing::operator+;

// Six rows of four tokens, in two files, and one stage with these keys.
testing::Words with_shards(const testing::Project& project, const std::string& stage) {
  for (const char* shard : {"1", "2"}) {
    std::string lines;
    for (const char* end : {"34", "56", "78"}) lines += fmt::format("{{\"text\": \"{}{}\"}}\n", shard, end);
    write_file(project.home / fmt::format("shard-{}.jsonl", shard), lines);
  }
  return {"--set", "data.file=" + (project.home / "shard-*.jsonl").string(), "--set", "stages=[{" + stage + "}]"};
}

TEST_CASE("packed rows give the loss and the gradient of the same rows in a batch") {
  const auto first_step = [](const std::string& stage) {
    const testing::Project project;
    project.train(with_shards(project, "steps: 1, attention: {kind: dense}, " + stage));
    return project.metrics().at(0);
  };
  const nlohmann::json apart = first_step("length: 4, batch: 6");
  const nlohmann::json packed = first_step("length: 24, data: {pack: true}");
  for (const char* key : {"loss", "grad_norm"})
    CHECK(packed[key].get<double>() == doctest::Approx(apart[key].get<double>()).epsilon(1e-5));
}

TEST_CASE("probe gives a packed sample from preview the loss that training gives it") {
  const testing::Project project;
  const testing::Words flags = with_shards(project, "steps: 1, length: 24, data: {pack: true}, optimizer: {lr: 1e-20}");
  project.train(flags);
  const testing::Outcome preview =
      testing::run_program(testing::Words{"preview", project.home / "recipe.yaml", "--json"} + flags);
  nlohmann::json sample = nlohmann::json::parse(preview.out);
  const auto probe = [&] {
    write_file(project.home / "sample.json", sample.dump());
    return testing::run_program({"probe", project.run(), "--input", project.home / "sample.json", "--out",
                                 project.home / "probe.safetensors", "--threads", "1"});
  };
  const auto loss = [&] {
    REQUIRE(probe().status == 0);
    const std::vector<StoredTensor> tensors = read_safetensors(project.home / "probe.safetensors");
    return std::ranges::find(tensors, "loss", &StoredTensor::name)->values().at(0);
  };
  const auto trained = doctest::Approx(project.metrics().at(0)["loss"].get<double>()).epsilon(1e-6);
  CHECK(loss() == trained);
  sample["sequence_starts"].push_back(2);
  CHECK(probe().says("the loss position 1 ends a sequence"));
  sample.erase("sequence_starts");
  CHECK(loss() != trained);
}

TEST_CASE("stages that use a file alike share one note") {
  const testing::Project project;
  write_file(project.home / "rows.jsonl", "{\"text\": \"12\"}\n{\"text\": \"123456789\"}\n");
  const testing::Outcome plan = testing::run_program(
      {"plan", project.home / "recipe.yaml", "--json", "--set", "data.file=" + (project.home / "rows.jsonl").string(),
       "--set", "stages=[{length: 4, steps: 1}, {length: 8, steps: 1}, {length: 16, steps: 1}]"});
  CHECK(plan.times_said("rows are used") == 2);
  CHECK(plan.says("warning: stages 0, 1, training"));
  CHECK(plan.says("1 of 2 rows are used at a length of 4 to 8"));
}

TEST_CASE("eval --template puts generated samples and a file's rows in that template") {
  const testing::Project project;
  project.train({"--set", "stages=[{length: 320, steps: 1}]"});
  write_file(project.home / "mine.jinja",
             "{% for m in messages %}<|im_start|>{{ m.content }}<|im_end|>{% endfor %}"
             "{% if add_generation_prompt %}<|im_start|>{% endif %}");
  const auto eval = [&](const testing::Words& flags) {
    return testing::run_program(
        testing::Words{"eval", project.run() / "export", "--out", project.home / "scores", "--threads", "1"} + flags);
  };
  const auto field = [&](const testing::Words& flags, const char* key) {
    REQUIRE(eval(flags).status == 0);
    return nlohmann::json::parse(read_bytes(project.home / "scores/predictions.jsonl"))[key].get<std::string>();
  };
  const testing::Words grid = {"--tasks", "niah_single_1", "--lengths", "512", "--depths", "1", "--template"};
  CHECK(field(grid + testing::Words{"Q: {prompt} A:"}, "input").starts_with("Q: A special"));
  CHECK(field(grid + testing::Words{project.home / "mine.jinja"}, "input").ends_with("?<|im_end|><|im_start|>"));
  CHECK(eval(grid + testing::Words{"model"}).says("the model has no chat template"));

  const auto answer = [&](const std::string& input, const std::string& name) {
    write_file(project.home / "rows.jsonl", nlohmann::json{{"input", input}, {"outputs", {"7"}}}.dump());
    return field({"--data", project.home / "rows.jsonl", "--template", name}, "pred");
  };
  const std::string by_hand = answer("1 river? owl", "plain");
  CHECK(answer("river?", "1 {prompt} owl") == by_hand);
  CHECK(answer("river?", "plain") != by_hand);
}

TEST_CASE("epochs and a share of warm-up become steps, and a resume notices a new file under a glob") {
  const testing::Project project;
  testing::Words flags = with_shards(project, "length: 4, epochs: 2.5, batch: 2, optimizer: {warmup: 50%}");
  project.train(flags);
  const std::vector<nlohmann::json> steps = project.metrics();
  REQUIRE(steps.size() == 8);
  CHECK(steps[0]["lr"].get<double>() == doctest::Approx(0.01 / 4));

  write_file(project.home / "shard-3.jsonl", R"({"text": "9"})");
  flags.emplace_back("--resume");
  project.check_refused(flags, "shard-*.jsonl has changed");
}

TEST_CASE("a recipe's chat template goes with the run, and preview shows it at work") {
  const testing::Project project;
  const std::string source = "{% for m in messages %}{{ m.role[0] }}1{{ m.content }}<|im_end|>{% endfor %}";
  write_file(project.home / "mine.jinja", source);
  write_file(project.home / "rows.csv", "q,a\n2,3\n");
  const testing::Words flags = {
      "--set", "stages=[{length: 32, steps: 1}]", "--set",
      fmt::format("data={{file: {0}/rows.csv, template: {0}/mine.jinja, columns: {{prompt: q, completion: a}}}}",
                  project.home.string())};
  testing::Words preview = {"preview", project.home / "recipe.yaml"};
  preview.insert(preview.end(), flags.begin(), flags.end());
  CHECK(testing::run_program(preview).out == "u12<|im_end|>a1⟦3<|im_end|>⟧\n");
  preview.emplace_back("--json");
  CHECK(nlohmann::json::parse(testing::run_program(preview).out)["loss_positions"] == nlohmann::json{5, 6});

  project.train(flags);
  std::filesystem::remove(project.home / "mine.jinja");
  CHECK(read_bytes(project.run() / "export/chat_template.jinja") == source);
  const auto answer = [](testing::Words arguments) {
    arguments.insert(arguments.begin(), {"generate", "--max-new-tokens", "6", "--threads", "1"});
    const testing::Outcome outcome = testing::run_program(arguments);
    REQUIRE_MESSAGE(outcome.status == 0, outcome.errors);
    return outcome.out;
  };
  const std::string by_hand = answer({project.run(), "--prompt", "u12<|im_end|>a1"});
  CHECK(answer({project.run(), "--chat", "--prompt", "2"}) == by_hand);
  CHECK(answer({project.run() / "export", "--chat", "--prompt", "2"}) == by_hand);
}

}  // namespace
}  // namespace spantrain
