#include "checkpoints/peft.h"

#include <doctest/doctest.h>

#include "checkpoints/base.h"
#include "checkpoints/checkpoint.h"
#include "tests/checkpoints/family_folder.h"

namespace spantrain::testing {
namespace {

constexpr const char* kPeftTarget = "model.layers.1.self_attn.v_proj";

StoredTensor peft_tensor(const std::string& name, std::vector<Index> shape, float value) {
  return {"base_model.model." + name, shape, DType::fp32,
          [value, size = element_count(shape)] { return std::vector(size, value); }};
}

// Of rank 4, with every element of B A at 1.
struct PeftFolder : FamilyFolder {
  StoredModel read_adapted() const {
    publish_and_read();
    write_file(adapter / kAdapterConfigFile, settings.dump());
    write_safetensors(adapter / kAdapterWeightsFile, changes);
    return read_hugging_face(adapter);
  }

  std::map<std::string, std::vector<float>> raised_by(float rise) const {
    auto values = values_by_name(tensors);
    for (float& value : values.at(std::string(kPeftTarget) + ".weight")) value += rise;
    return values;
  }

  static void check_same(const StoredModel& got, const std::map<std::string, std::vector<float>>& wanted) {
    const auto values = values_by_name(got.weights);
    REQUIRE(values.size() == wanted.size());
    const auto close = [](float a, float b) { return std::abs(a - b) < 1e-6; };
    for (const auto& named : wanted)
      CHECK_MESSAGE(std::ranges::equal(values.at(named.first), named.second, close), named.first);
  }

  std::filesystem::path adapter = scratch / "adapter";
  nlohmann::json settings = {{"peft_type", "LORA"},
                             {"r", 4},
                             {"lora_alpha", 2},
                             {"use_dora", false},
                             {"base_model_name_or_path", source.string()}};
  std::vector<StoredTensor> changes = {peft_tensor(std::string(kPeftTarget) + ".lora_A.weight", {4, 16}, 0.5),
                                       peft_tensor(std::string(kPeftTarget) + ".lora_B.weight", {8, 4}, 0.5)};
};

TEST_CASE_FIXTURE(PeftFolder, "a PEFT adapter is merged into the weights beside it, or into its base's") {
  float scale = 0.5;
  SUBCASE("alone") {}
  SUBCASE("moved along with its base") { settings["base_model_name_or_path"] = "source"; }
  SUBCASE("beside the weights") {
    adapter = source;
    settings["base_model_name_or_path"] = "/nowhere";
  }
  SUBCASE("rank-stabilised") {
    settings["use_rslora"] = true;
    scale = 1;
  }
  SUBCASE("with an alpha of its own") {
    settings["alpha_pattern"] = {{"1.self_attn.v_proj", 8}, {"0.self_attn.v_proj", 100}, {"^v_proj", 100}};
    scale = 2;
  }
  write_hugging_face(out, read_adapted());
  CHECK_FALSE(holds_peft_adapter(out));
  check_same(read_hugging_face(out), raised_by(scale));
}

TEST_CASE_FIXTURE(PeftFolder, "an adapter's own head unties the model, and its chat template wins") {
  changes.push_back(peft_tensor("lm_head.weight", {24, 16}, 3));
  scratch.write("source/chat_template.jinja", "old");
  scratch.write("adapter/chat_template.jinja", "new");
  write_hugging_face(out, read_adapted());
  auto wanted = raised_by(0.5);
  wanted["lm_head.weight"].assign(24 * 16, 3);
  check_same(read_hugging_face(out), wanted);
  CHECK(read_bytes(out / "chat_template.jinja") == "new");
}

TEST_CASE_FIXTURE(PeftFolder, "a run that freezes merged weights finds them again") {
  adapter = source;
  StoredModel start = read_adapted();
  Model tuned(start.config, Device::cpu, {.frozen = {"self_attn"}});
  load_weights(start, tuned);
  choose_base(start, tuned, scratch / "run");
  Checkpoint checkpoint;
  checkpoint.model = stored_from(tuned, start.extras);
  write_checkpoint(scratch / "run/step.h5", checkpoint);
  StoredModel resumed = read_checkpoint(scratch / "run/step.h5").model;
  attach_base(resumed, adapter);
  check_same(resumed, raised_by(0.5));
}

TEST_CASE_FIXTURE(PeftFolder, "an adapter that we cannot apply is refused by name") {
  const char* cause = "";
  SUBCASE("DoRA without its magnitudes") { settings[cause = "use_dora"] = true; }
  SUBCASE("another method") { settings[cause = "peft_type"] = "IA3"; }
  SUBCASE("a changed base") { settings[cause = "init_lora_weights"] = "pissa"; }
  SUBCASE("a regular expression") { settings[cause = "alpha_pattern"] = {{".*_proj", 8}}; }
  SUBCASE("no base") { settings[cause = "base_model_name_or_path"] = (scratch / "gone").string(); }
  SUBCASE("half an adapter") {
    changes.pop_back();
    cause = kPeftTarget;
  }
  SUBCASE("DoRA on the embedding") {
    changes.push_back(peft_tensor(cause = "model.embed_tokens.lora_magnitude_vector", {16}, 1));
  }
  CHECK_THROWS_WITH_AS(read_adapted(), doctest::Contains(cause), InputError);
}

}  // namespace
}  // namespace spantrain::testing
