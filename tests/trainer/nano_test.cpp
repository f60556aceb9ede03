// The shipped recipes for Nemotron-3-Nano, and the built-in prose that they mix in.
#include <doctest/doctest.h>

#include <cstdlib>
#include <nlohmann/json.hpp>

#include "core/files.h"
#include "core/text.h"
#include "data/prose.h"
#include "tests/trainer/project.h"
#include "trainer/run/load_recipe.h"

namespace spantrain {
namespace {

using nlohmann::json;
using testing::Outcome;
using testing::run_program;
using testing::Words;
using testing::operator+;

// Gives the programs that a test starts an empty cache, and no Hub.
struct ProjectWithoutHub : testing::Project {
  ProjectWithoutHub() {
    for (const auto& [name, value] :
         {std::pair<const char*, std::string>{"HF_HUB_CACHE", scratch / "cache"}, {"HF_HUB_OFFLINE", "1"}}) {
      const char* earlier = std::getenv(name);
      before.emplace(name, earlier != nullptr ? std::optional<std::string>(earlier) : std::nullopt);
      setenv(name, value.c_str(), 1);
    }
  }
  ~ProjectWithoutHub() {
    for (const auto& [name, value] : before) value ? setenv(name.c_str(), value->c_str(), 1) : unsetenv(name.c_str());
  }

  std::map<std::string, std::optional<std::string>> before;
};

TEST_CASE_FIXTURE(ProjectWithoutHub, "Nano's recipes keep 8, 32 or 64 ranks busy, and are planned without a download") {
  constexpr Index kDenseNano = 31'577'937'344;
  for (const std::string name : {"nano-baseline", "nano-extended", "nano-paper", "nano-lora"}) {
    INFO(name);
    const Recipe recipe = load_recipe_for_sizes(name, {});
    CHECK(recipe.model_from == "hf://nvidia/NVIDIA-Nemotron-3-Nano-30B-A3B-BF16");
    for (const Stage& stage : recipe.stages) {
      CHECK(stage.batch % 64 == 0);
      CHECK((stage.attention.router_loss == RouterLoss::none) == (name == "nano-paper"));
      CHECK(stage.data.files.empty() == (name == "nano-paper"));
      CHECK(!stage.data.validation.empty());
    }
    if (name == "nano-paper") continue;  // it has the model and the stages of nano-extended
    const Outcome outcome = run_program({"plan", name, "--json", "--memory", "4T"});
    REQUIRE_MESSAGE(outcome.status == 0, outcome.errors);
    CHECK_MESSAGE(!outcome.says("unreachable"), outcome.errors);
    const json plan = json::parse(outcome.out);
    CHECK(plan["parameters"] == kDenseNano + 66'060'288);
    CHECK((name == "nano-lora" ? plan["trained_parameters"] < kDenseNano / 100
                               : plan["trained_parameters"] == plan["parameters"]));
  }
  const Words dense = {"--set=attention.kind=dense", "--set=stages=[{length: 4k, steps: 1}]"};
  CHECK(json::parse(run_program(Words{"plan", "nano-baseline", "--json"} + dense).out)["parameters"] == kDenseNano);
  CHECK(run_program({"train", "nano-lora", "--out", run()}).says("is not in the cache"));
}

TEST_CASE_FIXTURE(ProjectWithoutHub, "nano-extended trains a small model on needles and prose, validates and resumes") {
  train({"--stop-after=0"});
  const Words command = {"train",
                         "nano-extended",
                         "--out",
                         home / "nano",
                         "--resume",
                         "--threads=1",
                         "--set=model.from=" + run().string(),
                         "--set=attention.window=24",
                         "--set=eval=null",
                         "--set=data.template=plain",
                         "--set=data.tasks=niah_single_1",
                         "--set=stages=[{length: 1k, steps: 2, batch: 2}]"};
  const Outcome first = run_program(command + Words{"--stop-after=1"});
  REQUIRE_MESSAGE(first.status == 0, first.errors);
  CHECK(first.says("training: builtin:prose"));
  const Outcome second = run_program(command);
  CHECK_MESSAGE(second.says("resuming after step 1"), second.errors);
  CHECK(second.says("step 2: validation loss"));
  CHECK(read_bytes(home / "nano/metrics.jsonl").find("router_loss") != std::string::npos);
}

TEST_CASE_FIXTURE(testing::Project, "the built-in prose keeps what evaluation reads out of training") {
  CHECK((join(default_prose_documents(*builtin_prose("builtin:prose")), " ") == read_prose({}, ProsePart::training)));
  CHECK((join(default_prose_documents(*builtin_prose("builtin:held-out-prose")), " ") ==
         read_prose({}, ProsePart::held_out)));
  check_refused({"--set=data.file=builtin:poems"}, "the built-in data is builtin:prose");
}

}  // namespace
}  // namespace spantrain
