// Fine-tuning the families in Llama's mould, from a folder to an export.
#include <doctest/doctest.h>

#include <numeric>

#include "checkpoints/config_json.h"
#include "checkpoints/hugging_face.h"
#include "core/files.h"
#include "tests/checkpoints/tiny_families.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/data/fixtures.h"
#include "tests/support/closeness.h"
#include "tests/trainer/project.h"
#include "trainer/step/flops.h"

namespace spantrain::testing {
namespace {

// A dense stage, one for the search alone, and a Superlinear one.
constexpr const char* kFamilyRecipe = R"(
model: {from: base}
attention: {kind: superlinear, window: 24, router_loss: needle}
data: {haystack: prose.txt, words: {adjectives: adjectives.txt, nouns: nouns.txt}}
optimizer: {lr: 0.01, warmup: 1, weight_decay: 0.1}
stages:
  - {length: 320, steps: 1, batch: 2, micro_batch: 1, attention: {kind: dense}}
  - {length: 320, steps: 1, batch: 2, micro_batch: 1, attention: {router_only: true}}
  - {length: 320, steps: 1, batch: 2, micro_batch: 1}
)";

struct FamilyProject : Project {
  explicit FamilyProject(const std::string& family) {
    nlohmann::json config = tiny_family_config(family);
    config["vocab_size"] = needle_fixture().tokenizer.vocab_size();
    const auto model = tiny_model(parse_config(config.dump(), "config.json"));
    write_hugging_face(home / "base", stored_from(*model, {.tokenizer = needle_fixture().tokenizer.json()}));
    write_file(home / "recipe.yaml", kFamilyRecipe);
  }

  std::map<std::string, std::vector<float>> tensors_of(const std::filesystem::path& folder) const {
    return values_by_name(read_hugging_face(folder).weights);
  }

  void check_follows(const FamilyProject& other) const {
    const auto got = tensors_of(run() / "export");
    for (const auto& named : tensors_of(other.run() / "export"))
      CHECK_MESSAGE(relative_error(got.at(named.first), named.second) < 1e-4, named.first);
  }
};

TEST_CASE("every family is converted and trained, and resumes to the same bits") {
  // Half of them in full and in fp32, and the others with adapters in bf16.
  bool adapted = false;
  for (const std::string family : kTinyFamilies) {
    CAPTURE(family);
    const Words flags = adapted ? Words{"--set=precision=bf16", "--set=lora={rank: 2}"} : Words{};
    const FamilyProject unbroken(family);
    unbroken.train(flags);
    const FamilyProject resumed(family);
    resumed.train(flags + Words{"--stop-after", "2"});
    resumed.train(flags + Words{"--resume"});
    resumed.check_equals(unbroken);

    const auto config = nlohmann::json::parse(read_bytes(unbroken.run() / "export/config.json"));
    CHECK(config["model_type"] == family + "_superlinear");
    const auto before = unbroken.tensors_of(unbroken.home / "base");
    const auto after = unbroken.tensors_of(unbroken.run() / "export");
    CHECK(after.size() > before.size());
    for (const auto& named : before) {
      const bool learns = !adapted || named.first.ends_with("_proj.weight");
      CHECK_MESSAGE((after.at(named.first) != named.second) == learns, named.first);
    }
    adapted = !adapted;
  }
}

// Granite's head is tied, and the ranks' parts end within an expert of its stacks.
TEST_CASE("a tied head and stacked experts train on two ranks as on one, however they are sharded") {
  if (!can_launch_ranks()) return;
  // Adam's first steps are signs, so a gradient that is all rounding needs a large epsilon to stay harmless.
  const Words flags{"--set=optimizer.kind=muon", "--set=optimizer.eps=1e-4"};
  const FamilyProject alone("granitemoehybrid");
  alone.train(flags);
  for (const char* sharding : {"--set=sharding=optimizer", "--set=sharding=full"}) {
    FamilyProject sharded("granitemoehybrid");
    sharded.ranks = 2;
    sharded.train(flags + Words{sharding});
    sharded.check_follows(alone);
  }
}

TEST_CASE("Muon takes the matrices within any family's layers, each expert by itself") {
  const auto after_one_step = [](const char* kind) {
    const FamilyProject project("granitemoehybrid");
    project.train({fmt::format("--set=optimizer={{kind: {}, lr: 0.01, warmup: 0, weight_decay: 0}}", kind),
                   "--set=skip_unread_rows=false", "--set=stages=[{length: 320, steps: 1, attention: {kind: dense}}]"});
    auto moves = project.tensors_of(project.run() / "export");
    for (const auto& named : project.tensors_of(project.home / "base")) {
      for (size_t i = 0; i < named.second.size(); ++i) moves[named.first][i] -= named.second[i];
    }
    return moves;
  };
  const auto adamw = after_one_step("adamw");
  const auto muon = after_one_step("muon");
  for (const auto& named : muon) {
    const bool is_matrix = named.first.ends_with("_proj.weight") || named.first.ends_with("_linear.weight");
    CHECK_MESSAGE((named.second != adamw.at(named.first)) == is_matrix, named.first);
  }
  // An orthogonal step has about the same size, a fifth of the learning rate, whatever the gradient's.
  const std::vector<float>& stack = muon.at("model.layers.0.block_sparse_moe.output_linear.weight");
  constexpr Index kExpertSize = 16 * 20;
  for (auto first = stack.begin(); first != stack.end(); first += kExpertSize) {
    const double size = std::sqrt(std::inner_product(first, first + kExpertSize, first, 0.0) / kExpertSize);
    CHECK(std::abs(size / (0.2 * 0.01) - 1) < 0.35);
  }
}

TEST_CASE("a tied head costs the operations of an untied one, and an idle expert none") {
  const auto flops_with = [](const char* key, const nlohmann::json& value) {
    nlohmann::json config = tiny_family_config("granitemoehybrid");
    config[key] = value;
    Model model(parse_config(config.dump(), "config.json"), Device::meta);
    return sequence_flops(model, 100, 100, false);
  };
  CHECK(flops_with("tie_word_embeddings", true) == flops_with("tie_word_embeddings", false));
  // One more row of each of the two routers: 100 tokens, 16 wide, 3 products of 2 operations.
  CHECK(flops_with("num_local_experts", 6) - flops_with("num_local_experts", 5) == doctest::Approx(2 * 100 * 16 * 6));
}

TEST_CASE_FIXTURE(Project, "a recipe describes a new model in its family's own keys") {
  nlohmann::json config = tiny_family_config("llama");
  config.erase("vocab_size");
  const Words flags{"--set=model=" + config.dump(), "--set=stages=[{length: 320, steps: 1, attention: {kind: dense}}]"};
  check_refused(flags + Words{"--set=model.mamba_num_heads=2"}, "mamba_num_heads");
  train(flags);
  const ModelConfig exported = read_hugging_face(run() / "export").config;
  CHECK(exported.family == "llama");
  CHECK(exported.attention.rotary.scaling == RotaryScaling::llama3);
}

}  // namespace
}  // namespace spantrain::testing
