// Folders as they are published, and what an export makes of them.
#include <doctest/doctest.h>

#include <algorithm>
#include <bit>
#include <nlohmann/json.hpp>

#include "checkpoints/checkpoint.h"
#include "checkpoints/config_json.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/modelling/modelling.h"
#include "checkpoints/safetensors.h"
#include "checkpoints/tensor_names.h"
#include "core/files.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/support/files.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using doctest::Contains;
using nlohmann::json;
using testing::values_by_name;

constexpr const char* kBias = "backbone.layers.3.mixer.gate.e_score_correction_bias";
constexpr const char* kQuery = "backbone.layers.1.mixer.search_proj.weight";
constexpr const char* kModelling = "modeling_nemotron_h_superlinear.py";
const AttentionSettings kSpans = testing::tiny_config(AttentionKind::superlinear).attention.settings;

// By name, each tensor's type and bytes.
std::map<std::string, std::pair<DType, std::string>> bits_in(const fs::path& folder) {
  std::map<std::string, std::pair<DType, std::string>> bits;
  for (const auto& file : fs::directory_iterator(folder)) {
    if (file.path().extension() != ".safetensors") continue;
    for (const StoredTensor& tensor : read_safetensors(file)) {
      bits[tensor.name] = {tensor.dtype, std::string(tensor.mapped.value_or(MappedElements{}).bytes)};
    }
  }
  return bits;
}

// A dense bf16 model with experts, multi-token prediction and remote code.
struct Published {
  Published() {
    for (StoredTensor& tensor : tensors) {
      if (tensor.name != kBias) tensor.dtype = DType::bf16;
      if (tensor.name == kBias) tensor.read = [] { return std::vector{56.722F, 56.74F, 56.76F, 56.789F}; };
    }
    tensors.push_back({"mtp.layers.0.enorm.weight", {2}, DType::fp16, [] { return std::vector{0x1p-24F, -0.F}; }});
    config["num_nextn_predict_layers"] = 1;
    config["auto_map"] = {{"AutoModel", "remote.Model"}};
    scratch.write("source/remote.py", "class Model: ...");
    publish();
  }

  void publish() const {
    write_file(source / "config.json", config.dump());
    write_safetensors(source / kWeightsFile, tensors);
  }

  // As a run that trains every weight would save and reopen it.
  StoredModel through_checkpoint() const {
    const StoredModel imported = read_hugging_face(source);
    Model loaded(imported.config, Device::cpu);
    load_weights(imported, loaded);
    Checkpoint checkpoint;
    checkpoint.model = stored_from(loaded, imported.extras);
    write_checkpoint(scratch / "step.h5", checkpoint);
    return read_checkpoint(scratch / "step.h5").model;
  }

  json exported(const char* name) const { return json::parse(read_bytes(out / name)); }

  testing::ScratchFolder scratch;
  fs::path source = scratch / "source";
  fs::path out = scratch / "out";
  std::unique_ptr<Model> model = testing::tiny_model(testing::tiny_moe_config(AttentionKind::dense));
  std::vector<StoredTensor> tensors = stored_from(*model, {}).weights;
  json config = json::parse(format_config(model->config()));
};

TEST_CASE_FIXTURE(Published, "no name, type or bit changes, directly or through a checkpoint, in shards or not") {
  // Signalling NaNs with payloads, and subnormals, in each type.
  const auto odd = [](std::uint32_t nan, float tiny) {
    return [=] {
      std::vector<float> values(16, tiny);
      values[1] = std::bit_cast<float>(nan);
      return values;
    };
  };
  for (StoredTensor& tensor : tensors) {
    if (tensor.name == "backbone.norm_f.weight") tensor.read = odd(0xff810000, 0x1p-130F);
    if (tensor.name == "backbone.layers.0.norm.weight")
      tensor = {tensor.name, {16}, DType::fp16, odd(0x7f802000, 0x3p-24F)};
    if (tensor.name == "backbone.layers.1.norm.weight")
      tensor = {tensor.name, {16}, DType::fp32, odd(0x7f800001, 0x1p-149F)};
  }
  publish();
  HuggingFaceOptions options;
  for (const Index shard_bytes : {700, 3000, 1 << 30}) {
    options.shard_bytes = shard_bytes;
    for (const StoredModel& stored : {read_hugging_face(source), through_checkpoint()}) {
      write_hugging_face(out, stored, options);
      CHECK(bits_in(out) == bits_in(source));
      CHECK(read_hugging_face(out).weights.size() == stored.weights.size());
      CHECK(fs::exists(out / kShardIndex) == (shard_bytes < 1 << 30));
    }
  }
  CHECK(exported("config.json")["num_nextn_predict_layers"] == 1);
  CHECK(exported("spantrain.json")["files"].size() + 1 == std::size_t(std::distance(fs::directory_iterator(out), {})));
}

TEST_CASE_FIXTURE(Published, "--dtype spares the router bias and multi-token prediction") {
  write_hugging_face(out, read_hugging_face(source), {.dtype = DType::bf16});
  CHECK(bits_in(out) == bits_in(source));

  // One that came as bf16 stays so only while that loses nothing.
  StoredModel stored = through_checkpoint();
  std::ranges::find(stored.weights, kBias, &StoredTensor::name)->dtype = DType::bf16;
  write_hugging_face(out, stored);
  CHECK(bits_in(out) == bits_in(source));
}

TEST_CASE_FIXTURE(Published, "other files outlive their folder, unless they are large, hidden or weights") {
  const std::map<std::string, std::string> small = {
      {"README.md", "card\r\n"}, {"__init__.py", ""}, {"images/plot.png", {"\0\xff\0", 3}}, {"nul", {"\0", 1}}};
  for (const auto& [name, bytes] : small) write_file(source / name, bytes);
  const char* left[] = {".git/HEAD", "pytorch_model.bin",          "optimizer.bin",  "training_args.bin",
                        "rng.pkl",   "old.safetensors.index.json", "run/recipe.yaml"};
  for (const char* name : left) write_file(source / name, "left");
  write_file(source / "large.dat", std::string(2 << 20, 'x'));

  const StoredModel stored = through_checkpoint();
  CHECK(fs::file_size(scratch / "step.h5") < 1 << 20);
  write_hugging_face(out, stored);
  CHECK(fs::file_size(out / "large.dat") == 2 << 20);
  fs::remove_all(source);
  write_hugging_face(out, stored);
  for (const auto& file : small) CHECK(read_bytes(out / file.first) == file.second);
  for (const char* name : left) CHECK_FALSE(fs::exists(out / name));
  CHECK_FALSE(fs::exists(out / "large.dat"));
}

TEST_CASE_FIXTURE(Published, "code goes along only with the model_type that it is for") {
  StoredModel stored = read_hugging_face(source);
  write_hugging_face(out, stored);
  CHECK(exported("config.json")["auto_map"] == config["auto_map"]);
  CHECK(fs::exists(out / "remote.py"));

  set_attention(stored, kSpans, 4);
  write_hugging_face(out, stored);
  CHECK(exported("config.json")["model_type"] == "nemotron_h_superlinear");
  CHECK_FALSE(fs::exists(out / "remote.py"));
  for (const auto& [name, code] : modelling_files("nemotron_h")) REQUIRE(read_bytes(out / name) == code);
  CHECK_FALSE(fs::exists(out / "modeling_llama_superlinear.py"));
  const json auto_map = exported("config.json")["auto_map"];
  CHECK(auto_map.size() == 2);
  for (const json& target : auto_map) {
    const std::string name = target.get<std::string>();
    CHECK(read_bytes(out / kModelling).find("class " + name.substr(name.find('.') + 1) + "(") != std::string::npos);
  }

  stored = read_hugging_face(out);
  set_attention(stored, {}, 4);
  write_hugging_face(out, stored);
  CHECK(bits_in(out) == bits_in(source));
  CHECK_FALSE(exported("config.json").contains("auto_map"));
  for (const auto& file : all_modelling_files()) CHECK_FALSE(fs::exists(out / file.first));
}

TEST_CASE_FIXTURE(Published, "search queries that are gained on disk are those of a model, in q_proj's type") {
  StoredModel stored = read_hugging_face(source);
  set_attention(stored, kSpans, 4);
  model->set_attention(kSpans, 4);
  const StoredModel in_memory = stored_from(*model, stored.extras);
  CHECK(values_by_name(stored.weights).at(kQuery) == values_by_name(in_memory.weights).at(kQuery));
  for (const StoredModel& version : {stored, in_memory}) {
    CHECK(std::ranges::find(version.weights, kQuery, &StoredTensor::name)->dtype == DType::bf16);
  }
}

TEST_CASE_FIXTURE(Published, "a superlinear-exp folder keeps its names, model_type and code") {
  config["model_type"] = "superlinear-exp";
  config["architectures"] = {"Theirs"};
  publish();
  CHECK_THROWS_WITH_AS(read_hugging_face(source), Contains("layer 1 has no search query"), InputError);
  tensors.push_back({"backbone.layers.1.mixer.q2.weight", {16, 16}, DType::bf16, [] { return std::vector(256, 2.F); }});
  publish();

  StoredModel stored = through_checkpoint();
  CHECK(stored.config.attention.settings.kind == AttentionKind::superlinear);
  CHECK(values_by_name(stored.weights).at(kQuery).front() == 2);
  write_hugging_face(out, stored);
  CHECK(bits_in(out) == bits_in(source));
  for (const char* key : {"model_type", "architectures", "auto_map"})
    CHECK(exported("config.json")[key] == config[key]);
  CHECK(fs::exists(out / "remote.py"));
  CHECK_FALSE(fs::exists(out / kModelling));

  set_attention(stored, {}, 1);
  write_hugging_face(out, stored);
  CHECK(exported("config.json")["model_type"] == "nemotron_h");
  CHECK(bits_in(out).size() + 1 == tensors.size());
  CHECK_FALSE(fs::exists(out / "remote.py"));
}

TEST_CASE_FIXTURE(Published, "experts that are stacked, as transformers holds them, are read one by one") {
  const auto expected = values_by_name(read_hugging_face(source).weights);
  std::vector<float> stack;
  for (int expert = 0; expert < 4; ++expert) {
    const std::string name = fmt::format("backbone.layers.3.mixer.experts.{}.up_proj.weight", expert);
    stack.insert(stack.end(), expected.at(name).begin(), expected.at(name).end());
    std::erase_if(tensors, [&](const StoredTensor& tensor) { return tensor.name == name; });
  }
  tensors.push_back({"model.layers.3.mixer.experts.up_proj", {4, 8, 16}, DType::bf16, [&] { return stack; }});
  publish();
  CHECK(values_by_name(read_hugging_face(source).weights) == expected);
}

TEST_CASE_FIXTURE(Published, "end tokens are gathered from every file, and each file keeps its own") {
  config["eos_token_id"] = {2, 5};
  publish();
  const std::string generation = R"({"eos_token_id": 7})";
  write_file(source / "generation_config.json", generation);
  write_file(source / "tokenizer_config.json", R"({"eos_token": {"content": "<end>"}})");
  write_file(source / "tokenizer.json",
             R"({"model": {"added_tokens": [[1]]}, "added_tokens": [{"id": 11, "content": "<end>"}], "z": {}})");
  const StoredModel stored = through_checkpoint();
  CHECK(stored.config.end_tokens == std::vector<Index>{2, 5, 7, 11});
  write_hugging_face(out, stored, {.end_of_turn = 7});
  CHECK(exported("config.json")["eos_token_id"] == config["eos_token_id"]);
  CHECK(read_bytes(out / "generation_config.json") == generation);

  write_hugging_face(out, stored, {.end_of_turn = 11});
  CHECK(exported("generation_config.json")["eos_token_id"] == json{7, 11});
}

TEST_CASE_FIXTURE(Published, "a quantised folder and a stray adapter are refused") {
  tensors.push_back({"lm_head.lora_A.weight", {1}, DType::fp32, [] { return std::vector{0.F}; }});
  publish();
  CHECK_THROWS_WITH_AS(read_hugging_face(source), Contains("extra: lm_head.lora_A"), InputError);
  write_file(source / "hf_quant_config.json", "{}");
  CHECK_THROWS_WITH_AS(read_hugging_face(source), Contains("quantised"), InputError);
}

}  // namespace
}  // namespace spantrain
