// attention.search_steps and the paper's baselines, from the recipe to the export.
#include <doctest/doctest.h>

#include <cmath>
#include <nlohmann/json.hpp>

#include "checkpoints/hugging_face.h"
#include "checkpoints/run_folder.h"
#include "core/files.h"
#include "inference/open_model.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/support/closeness.h"
#include "tests/trainer/project.h"
#include "trainer/run/load_recipe.h"
#include "trainer/step/flops.h"

namespace spantrain::testing {
namespace {

constexpr const char* kFirstLevel = "backbone.layers.1.mixer.search_proj.weight";
constexpr const char* kSecondLevel = "backbone.layers.1.mixer.search_proj_2.weight";

Recipe recipe_with_attention(const std::string& attention, const std::string& of_stage, const Words& sets = {}) {
  const ScratchFolder folder;
  const std::string text = fmt::format(
      "model: {{hybrid_override_pattern: '*'}}\nattention: {{{}}}\nstages: [{{length: 512, steps: 1, attention: "
      "{{{}}}}}]\n",
      attention, of_stage);
  return load_recipe(folder.write("recipe.yaml", text), sets);
}

// N, p, q and b of the only stage, which the resolved recipe must give too.
std::vector<double> steps_of(const std::string& attention, const std::string& of_stage, const Words& sets = {}) {
  const Recipe recipe = recipe_with_attention(attention, of_stage, sets);
  const Recipe again = parse_stored_recipe(recipe_text(recipe), "resolved");
  CHECK(again.attention.settings == recipe.attention.settings);
  CHECK(again.stages[0].attention.settings == recipe.stages[0].attention.settings);
  const SpanSettings& spans = recipe.stages[0].attention.settings.spans;
  return {static_cast<double>(spans.search_steps), spans.search_exponent, spans.span_exponent, spans.backward_factor};
}

TEST_CASE("search_steps brings its exponents, unless they are given beside it") {
  using Values = std::vector<double>;
  const Values three{3, 1.0 / 3, 2.0 / 3, 4};
  CHECK(steps_of("search_steps: 3", "") == three);
  CHECK(steps_of("search_exponent: 0.54", "search_steps: 3") == three);
  CHECK(steps_of("", "", {"stages.0.attention.search_steps=3"}) == three);
  CHECK(steps_of("search_exponent: 0.5, span_exponent: 0.5", "", {"attention.search_steps=3"}) == three);
  CHECK(steps_of("search_steps: 3", "search_steps: 2") == Values{2, 0.5, 0.5, 4});
  CHECK(steps_of("search_steps: 3, span_exponent: 0.7", "", {"attention.search_steps=2"}) == Values{2, 0.5, 0.5, 4});
  CHECK(steps_of("", "search_steps: 5") == Values{5, 0.2, 0.8, 5});
  CHECK(steps_of("", "search_exponent: 0.5, search_steps: 5, backward_factor: 4") == Values{5, 0.5, 0.8, 4});
  CHECK(steps_of("", "", {"attention.span_exponent=0.7", "attention.search_steps=4"}) == Values{4, 0.25, 0.7, 4});
  CHECK(steps_of("span_exponent: 0.54", "search_steps: 2", {"attention.search_steps=2"}) == Values{2, 0.5, 0.54, 4});

  for (const char* wrong : {"search_steps: 1", "search_steps: 33", "search_steps: 2.5"})
    CHECK_THROWS_WITH_AS(recipe_with_attention(wrong, ""), doctest::Contains("search_steps"), InputError);
  CHECK_THROWS_WITH_AS(recipe_with_attention("dense_below: -1", ""), doctest::Contains("dense_below"), InputError);
  CHECK_THROWS_WITH_AS(recipe_with_attention("search_steps: 3", "backward_factor: 0.5"),
                       doctest::Contains("backward_factor"), InputError);
  for (const char* no_router : {"top_k: 0", "dense_below: 512"}) {
    CHECK_THROWS_WITH_AS(recipe_with_attention(no_router, "", {"stages.0.until.hit_rate=0.5"}),
                         doctest::Contains("cannot be reached"), InputError);
  }
}

TEST_CASE("a plan's FLOPs follow the kind of attention") {
  const auto flops_with = [](const std::string& attention) {
    ModelConfig config = tiny_config(AttentionKind::superlinear);
    config.attention.settings = recipe_with_attention(attention, "").attention.settings;
    Model model(config, Device::meta);
    return sequence_flops(model, 1 << 20, 1, false);
  };
  CHECK(flops_with("top_k: 0") < flops_with("search_steps: 3"));
  CHECK(flops_with("search_steps: 3") < 0.5 * flops_with(""));
  CHECK(flops_with("dense_below: 1M") == flops_with("kind: dense"));
  // The first half of L^2, and the second half of L^1.5.
  const double halves = flops_with("kind: dense") / 4 + flops_with("") * (1 - std::pow(0.5, 1.5));
  CHECK(flops_with("dense_below: 512K") == doctest::Approx(halves).epsilon(0.01));
}

// Dense, then two steps, then three with the hybrid.
struct DeepeningProject : Project {
  Outcome deepen(const Words& more = {}) const {
    return train(Words{"--set", "stages.2.attention.search_steps=3", "--set", "stages.2.attention.dense_below=64",
                       "--set", "stages.2.steps=3"} +
                 more);
  }
  auto exported() const { return values_by_name(read_hugging_face_weights(run() / "export")); }
};

TEST_CASE_FIXTURE(DeepeningProject, "a run gains a level in a later stage, resumes exactly, and exports it") {
  deepen();
  const auto weights = exported();
  CHECK(weights.at(kSecondLevel) != weights.at(kFirstLevel));
  const AttentionSettings attention = read_newest_checkpoint(run()).value().model.config.attention.settings;
  CHECK(read_hugging_face(run() / "export").config.attention.settings == attention);
  CHECK(std::pair(attention.spans.search_steps, attention.spans.dense_below) == std::pair<Index, Index>(3, 64));

  // Its first part does not know of the third level.
  const DeepeningProject broken;
  broken.train({"--stop-after", "7"});
  broken.deepen({"--resume", "--stop-after", "8"});
  broken.deepen({"--resume"});
  check_equals(broken);

  const auto opened_with = [&](const char* set) {
    return values_by_name(stored_from(*open_model(run(), Device::cpu, Words{set}).model, {}).weights);
  };
  CHECK(opened_with("attention.search_steps=4").at("backbone.layers.1.mixer.search_proj_3.weight") ==
        weights.at(kSecondLevel));
  CHECK_FALSE(opened_with("attention.search_steps=2").contains(kSecondLevel));
  write_hugging_face(home / "two",
                     open_source(run(), Words{"attention.search_steps=2", "attention.dense_below=0"}).stored);
  CHECK(read_hugging_face_weights(home / "two").size() + 1 == weights.size());
  CHECK(read_bytes(home / "two/config.json").find("search_steps") == std::string::npos);

  if (!can_launch_ranks()) return;
  DeepeningProject sharded;
  sharded.ranks = 2;
  sharded.deepen({"--set", "sharding=full"});
  CHECK(relative_error(sharded.exported().at(kSecondLevel), weights.at(kSecondLevel)) < 1e-4);
}

TEST_CASE("an authors' model that leaves their settings is exported as ours") {
  const ScratchFolder folder;
  const auto model = tiny_model(tiny_config(AttentionKind::superlinear));
  StoredModel stored = stored_from(*model, {});
  stored.extras.source_config = R"({"model_type": "superlinear-exp"})";
  stored.extras.search_names[kFirstLevel] = "backbone.layers.1.mixer.q2.weight";
  AttentionSettings hybrid = stored.config.attention.settings;
  hybrid.spans.dense_below = 100;
  set_attention(stored, hybrid, 1);
  write_hugging_face(folder / "out", stored);
  CHECK(nlohmann::json::parse(read_bytes(folder / "out/config.json"))["model_type"] == "nemotron_h_superlinear");
  CHECK(read_hugging_face(folder / "out").config.attention.settings == hybrid);
}

TEST_CASE_FIXTURE(Project, "the window alone trains and exports, without a warning or a router loss") {
  CHECK_FALSE(train({"--set", "attention.top_k=0"}).says("warning"));
  CHECK_FALSE(metrics().back().contains("router_loss"));
  const Outcome generated =
      run_program({"generate", run() / "export", "--prompt-file", home / "nouns.txt", "--max-new-tokens", "2"});
  CHECK(generated.status == 0);
  CHECK_FALSE(generated.says("warning"));
}

}  // namespace
}  // namespace spantrain::testing
