#include "checkpoints/hugging_face.h"

#include <doctest/doctest.h>

#include "checkpoints/checkpoint.h"
#include "checkpoints/half_floats.h"
#include "checkpoints/safetensors.h"
#include "core/files.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/support/files.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using doctest::Contains;
using testing::values_by_name;

std::string safetensors_bytes(const std::string& header, const std::string& data) {
  const std::uint64_t size = header.size();
  return std::string(reinterpret_cast<const char*>(&size), sizeof size) + header + data;
}

StoredTensor constant(const std::string& name, DType dtype, const std::vector<float>& values) {
  return {name, {std::ssize(values)}, dtype, [values] { return values; }};
}

bool holds(const fs::path& file, std::string_view text) { return read_bytes(file).find(text) != std::string::npos; }

struct Exported {
  Exported() { write_hugging_face(folder, stored); }

  testing::ScratchFolder scratch;
  fs::path folder = scratch / "model";
  std::unique_ptr<Model> model = testing::tiny_model(testing::tiny_config(AttentionKind::superlinear));
  StoredModel stored = stored_from(*model, {});
};

TEST_CASE("narrowing undoes widening for every 16-bit pattern, and rounds to nearest even") {
  int wrong = 0;
  for (int bits = 0; bits < 1 << 16; ++bits) {
    wrong += narrow_to_bf16(widen_bf16(bits)) != bits ? 1 : 0;
    wrong += narrow_to_fp16(widen_fp16(bits)) != bits ? 1 : 0;
  }
  for (int bits = 0; bits < 0x7bff; ++bits) {
    const float tie = (widen_fp16(bits) + widen_fp16(bits + 1)) / 2;
    wrong += narrow_to_fp16(tie) != bits + bits % 2 ? 1 : 0;
    wrong += narrow_to_fp16(std::nextafter(tie, 0.F)) != bits ? 1 : 0;
    wrong += narrow_to_fp16(std::nextafter(tie, 1e9F)) != bits + 1 ? 1 : 0;
  }
  CHECK(wrong == 0);
  CHECK(widen_fp16(0xc100) == -2.5F);
  CHECK(widen_fp16(0x7bff) == 65504);
  CHECK(widen_fp16(1) == 0x1p-24F);
  CHECK(widen_bf16(narrow_to_bf16(1 + 0x1p-8F)) == 1);
  CHECK(widen_bf16(narrow_to_bf16(1 + 0x3p-8F)) == 1 + 0x1p-6F);
}

TEST_CASE("safetensors are written with a padded header, wide types first, and format pt") {
  const testing::ScratchFolder scratch;
  write_safetensors(scratch / "file", {constant("a", DType::bf16, {1}), constant("b", DType::fp32, {2})});
  CHECK(read_bytes(scratch / "file") ==
        safetensors_bytes(R"({"__metadata__":{"format":"pt"},"a":{"data_offsets":[4,6],"dtype":"BF16","shape":[1]},)"
                          R"("b":{"data_offsets":[0,4],"dtype":"F32","shape":[1]}}     )",
                          {"\0\0\0\x40\x80\x3f", 6}));
  CHECK_THROWS_WITH_AS(write_safetensors(scratch / "half", {constant("big", DType::fp16, {1e5})}), Contains("big"),
                       InputError);
  CHECK_FALSE(fs::exists(scratch / "half"));
}

TEST_CASE("safetensors are read at any offset, with null metadata") {
  const testing::ScratchFolder scratch;
  const std::string header = R"({"__metadata__":null,"h":{"dtype":"F16","shape":[],"data_offsets":[0,2]},)"
                             R"("f":{"dtype":"F32","shape":[1,1],"data_offsets":[2,6]}})";
  for (std::size_t padding = 0; padding < 4; ++padding) {
    const fs::path file =
        scratch.write("file", safetensors_bytes(header + std::string(padding, ' '), {"\0\xc1\0\0\0\x40", 6}));
    auto values = values_by_name(read_safetensors(file));
    CHECK(values["h"] == std::vector{-2.5F});
    CHECK(values["f"] == std::vector{2.F});
  }
}

TEST_CASE("a safetensors file that is not whole is named for what it is") {
  const testing::ScratchFolder scratch;
  const auto entry = [](const std::string& fields) {
    return safetensors_bytes(R"({"w":{)" + fields + "}}", "12345678");
  };
  const std::pair<std::string, const char*> cases[] = {
      {"", "cut short"},
      {"version https://git-lfs.github.com/spec/v1\n", "Git LFS"},
      {"<html>Not found</html>", "not a safetensors file"},
      {entry("").substr(0, 10), "cut short"},
      {entry(R"("dtype":"F32","shape":[3],"data_offsets":[0,12])"), "cut short"},
      {entry(R"("dtype":"F32","shape":[3],"data_offsets":[0,8])"), "do not fit"},
      {entry(R"("dtype":"F32","shape":[1],"data_offsets":[8,4])"), "do not fit"},
      {entry(R"("dtype":"F32","shape":[4294967296,4294967296],"data_offsets":[0,0])"), "do not fit"},
      {entry(R"("dtype":"F32","shape":[1],"data_offsets":[-4,0])"), "data_offsets"},
      {entry(R"("dtype":"F8_E4M3","shape":[8],"data_offsets":[0,8])"), "F8_E4M3"},
      {safetensors_bytes(R"({"w":3})", ""), "tensor w"}};
  for (const auto& item : cases) {
    CHECK_THROWS_WITH_AS(read_safetensors(scratch.write("file", item.first)), Contains(item.second), InputError);
  }
}

TEST_CASE_FIXTURE(Exported, "an export imports as the same model, and exports as the same bytes") {
  const StoredModel imported = read_hugging_face(folder);
  CHECK(imported.config == stored.config);
  Model loaded(imported.config, Device::cpu);
  load_weights(imported, loaded);
  CHECK(values_by_name(stored_from(loaded, {}).weights) == values_by_name(stored.weights));

  write_hugging_face(scratch / "again", stored_from(loaded, imported.extras));
  for (const auto& file : fs::directory_iterator(folder)) {
    CHECK(read_bytes(file) == read_bytes(scratch / "again" / file.path().filename()));
  }
}

TEST_CASE_FIXTURE(Exported, "types, end tokens and companion files survive import, a checkpoint and export") {
  for (StoredTensor& tensor : stored.weights) tensor.dtype = tensor.shape.size() == 1 ? DType::fp32 : DType::bf16;
  stored.weights.front().dtype = DType::fp16;
  stored.extras.tokenizer = R"({"added_tokens": [{"id": 2, "content": "</s>"}]})";
  stored.extras.source_config = R"({"licence_note": "kept"})";
  write_hugging_face(folder, stored);
  scratch.write("model/generation_config.json", R"({"eos_token_id": [11, 2], "top_p": 0.5})");
  scratch.write("model/chat_template.jinja", "{{ messages }}");

  Checkpoint checkpoint;
  const StoredModel imported = read_hugging_face(folder);
  Model loaded(imported.config, Device::cpu);
  load_weights(imported, loaded);
  checkpoint.model = stored_from(loaded, imported.extras);
  write_checkpoint(scratch / "step.h5", checkpoint);
  const fs::path out = scratch / "out";
  write_hugging_face(out, read_checkpoint(scratch / "step.h5").model);

  for (const char* name : {"model.safetensors", "config.json", "tokenizer.json", "chat_template.jinja"}) {
    CHECK(read_bytes(out / name) == read_bytes(folder / name));
  }
  CHECK(read_hugging_face(out).config.end_tokens == std::vector<Index>{2, 11});
  CHECK(holds(out / "config.json", R"("torch_dtype": "bfloat16")"));
  CHECK(holds(out / "config.json", "licence_note"));
  CHECK(holds(out / "generation_config.json", "top_p"));
  CHECK(holds(out / "tokenizer_config.json", R"("eos_token": "</s>")"));

  write_hugging_face(out, imported, {.dtype = DType::fp32});
  for (const StoredTensor& tensor : read_hugging_face(out).weights) CHECK(tensor.dtype == DType::fp32);
}

TEST_CASE_FIXTURE(Exported, "a dense export has no search queries") {
  CHECK(holds(folder / "model.safetensors", "search_proj"));
  model->set_attention({}, 1);
  write_hugging_face(folder, stored_from(*model, {}));
  CHECK_FALSE(holds(folder / "model.safetensors", "search_proj"));
  CHECK(holds(folder / "config.json", R"("model_type": "nemotron_h")"));
}

TEST_CASE_FIXTURE(Exported, "an export does not overwrite a model from elsewhere") {
  fs::remove(folder / kExportNotes);
  CHECK_THROWS_AS(write_hugging_face(folder, stored), InputError);
}

TEST_CASE_FIXTURE(Exported, "missing, extra and misshapen tensors are named") {
  std::vector<StoredTensor> weights = stored.weights;
  std::erase_if(weights, [](const StoredTensor& tensor) { return tensor.name == "lm_head.weight"; });
  weights.front().shape = {16, 24};
  weights.push_back(constant("stray", DType::fp32, {1}));
  write_safetensors(folder / "model.safetensors", weights);
  for (const char* fault : {"missing: lm_head.weight", "extra: stray", "embeddings.weight is [16, 24]"}) {
    CHECK_THROWS_WITH_AS(read_hugging_face(folder), Contains(fault), InputError);
  }
  fs::remove(folder / "model.safetensors");
  CHECK_THROWS_WITH_AS(read_hugging_face(folder), Contains("no weights"), InputError);
  CHECK(read_hugging_face_config(folder).config == stored.config);
}

TEST_CASE_FIXTURE(Exported, "shards are read, under the names that transformers may give, from the folder only") {
  std::vector<StoredTensor> weights = stored.weights;
  weights.front().name = "model.embedding.weight";
  fs::remove(folder / "model.safetensors");
  write_safetensors(folder / "one.safetensors", {weights.begin(), weights.begin() + 3});
  write_safetensors(folder / "two.safetensors", {weights.begin() + 3, weights.end()});
  const auto read_with = [&](const char* second) {
    scratch.write("model/model.safetensors.index.json",
                  fmt::format(R"({{"weight_map": {{"a": "one.safetensors", "b": "{}"}}}})", second));
    return read_hugging_face(folder);
  };
  CHECK(values_by_name(read_with("two.safetensors").weights) == values_by_name(stored.weights));
  CHECK_THROWS_WITH_AS(read_with("../model/two.safetensors"), Contains("in this folder"), InputError);
  CHECK_THROWS_WITH_AS(read_with("three.safetensors"), Contains("three.safetensors"), InputError);
}

}  // namespace
}  // namespace spantrain
