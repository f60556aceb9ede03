// A user's data through the program: packing, epochs, globs and chat templates.
#include <doctest/doctest.h>

#include <nlohmann/json.hpp>

#include "core/files.h"
#include "tests/trainer/project.h"

namespace spantrain {
namespace {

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
