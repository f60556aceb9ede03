// Frozen weights and adapters, from a source folder through a checkpoint to an export.
#include "checkpoints/base.h"

#include <doctest/doctest.h>

#include <algorithm>
#include <cmath>

#include "checkpoints/adapters.h"
#include "checkpoints/checkpoint.h"
#include "checkpoints/hdf5_file.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/safetensors.h"
#include "checkpoints/tensor_names.h"
#include "core/files.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/support/files.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using doctest::Contains;
using testing::values_by_name;

constexpr const char* kAdapted = "backbone.layers.0.mixer.in_proj";

Tuning lora_tuning(DType precision) {
  Tuning tuning;
  tuning.precision = precision;
  tuning.lora.rank = 3;
  tuning.lora.alpha = 6;
  return tuning;
}

// Stands in for training.
void change_what_is_not_frozen(Model& model) {
  for (const Parameter* parameter : model.parameters()) {
    if (parameter->frozen && parameter->role != ParameterRole::buffer) continue;
    std::vector<float> values = parameter->master.download();
    Random random(3, parameter->name);
    for (float& value : values) value += static_cast<float>(random.uniform() - 0.5) / 8;
    parameter->load(values);
  }
}

std::vector<float> logits_of(const Model& model) {
  InferenceState state = model.start_sequence(6);
  return model.extend(state, std::vector<Index>{3, 1, 4, 15, 9, 2}, 1);
}

// A LoRA run in bf16, from a source in fp32.
struct Tuned {
  Tuned() {
    StoredModel whole = stored_from(*original, {});
    whole.extras.passthrough.push_back({"mtp.norm.weight", {1}, DType::fp16, [] { return std::vector{0.5F}; }});
    write_hugging_face(source, whole);
    tune(read_hugging_face(source), DType::bf16, scratch / "home/run");
  }

  void tune(StoredModel start, DType precision, const fs::path& run) {
    model = std::make_unique<Model>(start.config, Device::cpu, lora_tuning(precision));
    load_weights(start, *model, 5);
    choose_base(start, *model, run);
    change_what_is_not_frozen(*model);
    Checkpoint checkpoint;
    checkpoint.model = stored_from(*model, start.extras);
    file = run / "checkpoints/step.h5";
    write_checkpoint(file, checkpoint);
  }

  StoredModel reopened(const fs::path& named = {}) const {
    StoredModel stored = read_checkpoint(file).model;
    attach_base(stored, named);
    return stored;
  }

  testing::ScratchFolder scratch;
  fs::path source = scratch / "home/source";
  fs::path file;
  std::unique_ptr<Model> original = testing::tiny_model(testing::tiny_moe_config(AttentionKind::superlinear));
  std::unique_ptr<Model> model;
};

TEST_CASE_FIXTURE(Tuned, "a checkpoint holds only what changes, and restores the masters exactly") {
  const std::vector<std::string> held = Hdf5Reader(file).list("weights");
  CHECK(std::ranges::count(held, "backbone.layers.3.mixer.gate.e_score_correction_bias") == 1);
  for (const std::string& name : held) CHECK((is_adapter(name) || is_search_query(name) || is_router_bias(name)));

  Model resumed(model->config(), Device::cpu, model->tuning());
  load_weights(reopened(), resumed, 99);
  CHECK(values_by_name(stored_from(resumed, {}).weights) == values_by_name(stored_from(*model, {}).weights));
  CHECK(logits_of(resumed) == logits_of(*model));

  Model plain(model->config(), Device::cpu);
  CHECK_THROWS_WITH_AS(load_weights(reopened(), plain), Contains("adapter"), InputError);
  CHECK_THROWS_AS(load_weights(read_checkpoint(file).model, resumed), Error);
}

TEST_CASE_FIXTURE(Tuned, "an export merges adapters into the source's own values, not those rounded for training") {
  write_hugging_face(scratch / "out", reopened());
  const StoredModel out = read_hugging_face(scratch / "out");
  auto exported = values_by_name(out.weights);
  auto before = values_by_name(stored_from(*original, {}).weights);
  auto trained = values_by_name(stored_from(*model, {}).weights);
  CHECK(exported.size() == before.size());
  CHECK(exported["lm_head.weight"] == before["lm_head.weight"]);
  CHECK(trained["lm_head.weight"] != before["lm_head.weight"]);
  CHECK(out.extras.passthrough.at(0).values() == std::vector{0.5F});

  const std::string name = kAdapted;
  const std::vector<float>& a = trained[name + ".lora_A.weight"];
  const std::vector<float>& b = trained[name + ".lora_B.weight"];
  const std::size_t width = a.size() / 3;
  double worst = 0;
  for (std::size_t i = 0; i < before[name + ".weight"].size(); ++i) {
    double sum = before[name + ".weight"][i];
    for (std::size_t r = 0; r < 3; ++r) sum += 2.0 * b.at(i / width * 3 + r) * a[r * width + i % width];
    worst = std::max(worst, std::abs(sum - exported[name + ".weight"].at(i)));
  }
  CHECK(worst < 1e-7);
}

TEST_CASE_FIXTURE(Tuned, "the merged model computes what the adapted one does") {
  tune(read_hugging_face(source), DType::fp32, scratch / "other");
  Model plain(model->config(), Device::cpu);
  load_weights(merged(reopened()), plain);
  const std::vector<float> expected = logits_of(*model);
  const std::vector<float> got = logits_of(plain);
  for (std::size_t i = 0; i < got.size(); ++i) CHECK(got[i] == doctest::Approx(expected[i]).epsilon(1e-4));
}

TEST_CASE_FIXTURE(Tuned, "a base is found where it was, where it moved with the run, or where it is said to be") {
  const auto expected = values_by_name(reopened().weights);
  fs::copy(file, scratch / "alone.h5");
  file = scratch / "alone.h5";
  CHECK(values_by_name(reopened().weights) == expected);

  fs::rename(scratch / "home", scratch / "moved");
  CHECK_THROWS_WITH_AS(reopened(), Contains("missing"), InputError);
  CHECK_THROWS_WITH_AS(reopened(), Contains("--set model.from="), InputError);
  CHECK(values_by_name(reopened(scratch / "moved/source").weights) == expected);

  file = scratch / "moved/run/checkpoints/step.h5";
  CHECK(values_by_name(reopened(source).weights) == expected);
}

TEST_CASE_FIXTURE(Tuned, "a base may be sharded anew, but one changed bit is refused") {
  HuggingFaceOptions options;
  options.shard_bytes = 2000;
  write_hugging_face(scratch / "shards", read_hugging_face(source), options);
  CHECK(reopened(scratch / "shards").extras.base.folder.filename() == "shards");

  std::string bytes = read_bytes(source / kWeightsFile);
  bytes.back() ^= 1;
  write_file(scratch / "changed" / kWeightsFile, bytes);
  CHECK_THROWS_WITH_AS(reopened(scratch / "changed"), Contains("checksum of mtp.norm.weight"), InputError);
  write_safetensors(source / kWeightsFile, {});
  CHECK_THROWS_WITH_AS(reopened(), Contains("changed"), InputError);
}

TEST_CASE_FIXTURE(Tuned, "an export does not replace its own base") {
  CHECK_THROWS_WITH_AS(write_hugging_face(source, reopened()), Contains("frozen weights"), InputError);
}

TEST_CASE_FIXTURE(Tuned, "a run that starts from a checkpoint outlives it, and its base") {
  const auto expected = values_by_name(merged(reopened()).weights);
  tune(merged(reopened()), DType::bf16, scratch / "second");
  fs::remove_all(scratch / "home");
  auto values = values_by_name(reopened().weights);
  CHECK(values[std::string(kAdapted) + ".weight"] == expected.at(std::string(kAdapted) + ".weight"));
  CHECK(reopened().extras.passthrough.at(0).dtype == DType::fp16);
}

}  // namespace
}  // namespace spantrain
