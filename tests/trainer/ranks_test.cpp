// Training under mpirun follows training on one rank, however it is sharded.
#include <doctest/doctest.h>

#include <nlohmann/json.hpp>

#include "checkpoints/hugging_face.h"
#include "checkpoints/run_folder.h"
#include "core/files.h"
#include "tests/support/closeness.h"
#include "tests/trainer/project.h"

namespace spantrain {
namespace {

using nlohmann::json;
using testing::Project;
using testing::relative_error;
using testing::Words;
using testing::operator+;

// Five sequences on two ranks, and four on three, make unequal numbers of micro-batches; two leave a third rank with
// none. The last layer sees only the rows with loss, too few for a rank to use all its experts. The MLPs are
// large enough to be gathered in turns, and the other layers small enough to be prefetched.
constexpr const char* kRanksRecipe = R"(
model: {hybrid_override_pattern: "ME----*E", hidden_size: 16, intermediate_size: 256, mamba_num_heads: 2,
        mamba_head_dim: 8, ssm_state_size: 4, n_groups: 1, num_attention_heads: 2, num_key_value_heads: 1, head_dim: 8,
        n_routed_experts: 12, moe_intermediate_size: 8, moe_shared_expert_intermediate_size: 8}
tokenizer: tokenizer.json
attention: {window: 24, router_loss: needle}
data: {haystack: prose.txt, words: {adjectives: adjectives.txt, nouns: nouns.txt}, validation: held.jsonl}
optimizer: {lr: 0.01, warmup: 2, weight_decay: 0.1, clip: 0.5}
moe: {bias_rate: 0.01, balance_weight: 0.01}
stages:
  - {length: 320, steps: 1, batch: 5, micro_batch: 2, attention: {kind: dense}}
  - {length: 384, min_length: 320, steps: 4, batch: 4, micro_batch: 1}
  - {length: 320, steps: 2, batch: 2, micro_batch: 1}
)";
constexpr Index kRanksSteps = 7;

struct RanksProject : Project {
  RanksProject() {
    write_file(home / "recipe.yaml", kRanksRecipe);
    std::string rows;
    for (int row = 0; row < 7; ++row) rows += json{{"text", fmt::format("Item {} turns north", row)}}.dump() + "\n";
    write_file(home / "held.jsonl", rows);
  }

  // Two ranks, then one, then three.
  void train_in_turns(const Words& flags) {
    for (const auto& [count, last_step] : {std::pair{2, Index{3}}, {0, 4}, {3, kRanksSteps}}) {
      ranks = count;
      train(flags + Words{"--resume", "--stop-after", std::to_string(last_step)});
    }
  }

  std::vector<float> exported() const {
    std::vector<float> all;
    for (const StoredTensor& tensor : read_hugging_face_weights(run() / "export")) {
      const std::vector<float> values = tensor.values();
      all.insert(all.end(), values.begin(), values.end());
    }
    return all;
  }

  // All steps' numbers under `key`.
  std::vector<float> logged(const char* key) const {
    std::vector<float> all;
    for (const json& line : metrics()) {
      if (!line.contains(key)) continue;
      for (const json& number : line[key].flatten()) all.push_back(number);
    }
    REQUIRE(!all.empty());
    return all;
  }

  void check_logs(const RanksProject& other, std::initializer_list<const char*> keys, double tolerance) const {
    for (const char* key : keys)
      CHECK_MESSAGE(relative_error(logged(key), other.logged(key)) < tolerance, std::string(key));
  }
};

const RanksProject& on_one_rank() {
  static const RanksProject project;
  if (!std::filesystem::exists(project.run())) project.train();
  return project;
}

TEST_CASE_FIXTURE(RanksProject, "a run that goes from 2 to 1 to 3 ranks follows the unbroken one") {
  if (!testing::can_launch_ranks()) return;
  Words flags;
  SUBCASE("none") { flags = {"--set", "sharding=none"}; }
  SUBCASE("optimizer") { flags = {"--set", "sharding=optimizer", "--set", "recompute=true"}; }
  SUBCASE("full") { flags = {"--set", "sharding=full"}; }
  train_in_turns(flags);
  CHECK(relative_error(exported(), on_one_rank().exported()) < 1e-5);
  check_logs(on_one_rank(),
             {"tokens", "loss", "router_loss", "balance_loss", "validation_loss", "grad_norm", "accuracy", "hit_rate"},
             1e-5);
  check_logs(on_one_rank(), {"expert_load"}, 0.01);  // rounding may break a token's tie the other way
}

// With full sharding, a group that has no sequence left must keep serving the chunks of the other.
TEST_CASE_FIXTURE(RanksProject, "chunks and shared sequences, changed at each resume, follow the unbroken run") {
  if (!testing::can_launch_ranks()) return;
  const std::tuple<int, Index, Words> jobs[] = {
      {4, 2, {"--set=context_parallel=2", "--set=chunk=70", "--set=sharding=full"}},
      {0, 3, {"--set=chunk=111"}},
      {2, 5, {"--set=context_parallel=2", "--set=sharding=optimizer", "--set=recompute=true"}},
      {3, kRanksSteps, {"--set=chunk=150", "--set=sharding=full"}}};
  for (const auto& [count, last_step, flags] : jobs) {
    ranks = count;
    train(flags + Words{"--resume", "--stop-after", std::to_string(last_step)});
  }
  CHECK(relative_error(exported(), on_one_rank().exported()) < 1e-5);
  check_logs(on_one_rank(),
             {"tokens", "loss", "router_loss", "balance_loss", "validation_loss", "grad_norm", "accuracy", "hit_rate"},
             1e-5);
}

// bf16 magnifies a difference in the order of sums from step to step. But with one micro-batch a rank, all modes add
// in the same order.
TEST_CASE("in bf16, with adapters, frozen weights and trained ones, the sharding changes no bit") {
  if (!testing::can_launch_ranks()) return;
  // From a checkpoint, whose frozen weights one rank has to copy to a base.
  const Words flags{"--resume",
                    "--set=model={from: " + on_one_rank().run().string() + "}",
                    "--set=tokenizer=null",
                    "--set=precision=bf16",
                    "--set=lora={rank: 2, also_train: [norm_f, lm_head, shared_experts]}",
                    "--set=stages=[{length: 320, steps: 3, batch: 3, micro_batch: 1}]"};
  const RanksProject alone;
  alone.train(flags + Words{"--stop-after", "1"});
  RanksProject whole;
  whole.ranks = 3;
  whole.train(flags + Words{"--set=sharding=none"});
  for (const char* key : {"loss", "grad_norm"})
    CHECK(whole.logged(key).front() == doctest::Approx(alone.logged(key).front()).epsilon(1e-5));

  for (const auto& [before, after] : {std::pair{"full", "optimizer"}, {"optimizer", "full"}}) {
    RanksProject sharded;
    sharded.ranks = 3;
    sharded.train(flags + Words{"--set", fmt::format("sharding={}", before), "--stop-after", "2"});
    sharded.train(flags + Words{"--set", fmt::format("sharding={}", after), "--set=recompute=true"});
    sharded.check_equals(whole);
  }
}

TEST_CASE("with Muon, the sharding changes no bit") {
  if (!testing::can_launch_ranks()) return;
  const Words flags{"--set=optimizer.kind=muon", "--set=precision=bf16",
                    "--set=stages=[{length: 320, steps: 2, batch: 3, micro_batch: 1}]"};
  RanksProject whole;
  whole.ranks = 3;
  whole.train(flags + Words{"--set=sharding=none"});
  for (const char* sharding : {"--set=sharding=optimizer", "--set=sharding=full"}) {
    RanksProject sharded;
    sharded.ranks = 3;
    sharded.train(flags + Words{sharding});
    sharded.check_equals(whole);
  }
}

TEST_CASE_FIXTURE(RanksProject, "every rank learns of an error on the one that writes, or of an overflow") {
  if (!testing::can_launch_ranks()) return;
  ranks = 2;
  Words flags{"--resume", "--set", "sharding=full"};
  std::string cause;
  SUBCASE("a folder in the checkpoint's place") {
    std::filesystem::create_directories(checkpoint_path(run(), kRanksSteps));
    cause = "step-00000007.h5";
  }
  SUBCASE("an overflow") {
    flags = flags + Words{"--set", "optimizer.lr=1e38"};
    cause = "the first NaN or infinity is in ";
  }
  const testing::Outcome outcome = attempt(flags);
  CHECK(outcome.status != 0);
  CHECK_MESSAGE(outcome.times_said(cause) == 1, outcome.errors);
  CHECK(!outcome.says("error: rank"));
  CHECK(list_checkpoints(run()).empty());
}

}  // namespace
}  // namespace spantrain
