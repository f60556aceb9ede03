// The families beside Nemotron-H. The parity checks hold their maths to transformers'.
#include <doctest/doctest.h>

#include "checkpoints/checkpoint.h"
#include "checkpoints/families/family.h"
#include "layers/rotary.h"
#include "tests/checkpoints/family_folder.h"

namespace spantrain::testing {
namespace {

using doctest::Contains;
using nlohmann::json;

ModelConfig family_with(const std::string& family, const std::string& keys = "") {
  json config = tiny_family_config(family);
  config.update(json::parse("{" + keys + "}"));
  return parse_config(config.dump(), "config.json");
}

TEST_CASE("every family has a tiny model here, whose config is written as it was read") {
  CHECK(families().size() == std::size(kTinyFamilies) + 1);
  for (const std::string family : kTinyFamilies) {
    CAPTURE(family);
    ModelConfig config = family_with(family);
    const std::string dense = format_config(config);
    CHECK(parse_config(dense, "written") == config);
    CHECK(json::parse(dense)["model_type"] == family);
    const std::vector<std::string> known = config_keys(family);
    for (const json& object : {json::parse(dense), tiny_family_config(family)}) {
      for (const auto& item : object.items()) CHECK_MESSAGE(std::ranges::count(known, item.key()) == 1, item.key());
    }

    config.attention.settings = {AttentionKind::superlinear,
                                 {.sinks = 4},
                                 Positions::shifted,
                                 SearchKey::pooled,
                                 {.width = 32, .layer = 1, .query_window = 5},
                                 {1}};
    const std::string converted = format_config(config, dense);
    CHECK(parse_config(converted, "written") == config);
    CHECK(json::parse(converted)["model_type"] == family + "_superlinear");
    CHECK(format_config(family_with(family), converted) == dense);
  }
}

TEST_CASE("the settings for converted transformers are written only where they are in use") {
  const std::string text = format_config(tiny_config(AttentionKind::superlinear));
  for (const char* key : {"sinks", "positions", "search_key", "search_width", "search_layer", "attention_layers"})
    CHECK_MESSAGE(text.find(key) == std::string::npos, std::string(key));
}

TEST_CASE("a family's config gives its layers, and their names") {
  CHECK(family_with("llama").pattern() == "*-*-");
  CHECK(family_with("bamba").pattern() == "M-*-");
  CHECK(family_with("bamba").attention_layers() == std::vector<Index>{1});
  CHECK(family_with("bamba").attention.rotary.width(8) == 4);
  CHECK(family_with("granitemoehybrid").pattern() == "ME*E");
  CHECK(family_with("granitemoehybrid", R"("num_local_experts": 0)").pattern() == "M-*-");
  CHECK_FALSE(family_with("granitemoehybrid").has_rotary());
  CHECK(family_with("granitemoehybrid", R"("position_embedding_type": "rope")").has_rotary());
  const ModelConfig smol = family_with("smollm3", R"("no_rope_layers": null, "no_rope_layer_interval": 2)");
  CHECK((smol.layers[0].rotary && !smol.layers[2].rotary));

  const std::pair<const char*, const char*> names[] = {
      {"llama", "model.layers.1.mlp.gate_proj.bias"},
      {"qwen2", "model.layers.0.self_attn.v_proj.bias"},
      {"qwen3", "model.layers.1.self_attn.k_norm.weight"},
      {"granitemoehybrid", "model.layers.0.block_sparse_moe.input_linear.weight"},
      {"granitemoehybrid", "model.layers.1.shared_mlp.output_linear.weight"},
      {"bamba", "model.layers.0.pre_ff_layernorm.weight"},
      {"bamba", "model.final_layernorm.weight"}};
  for (const auto& name : names) CHECK_NOTHROW(FamilyFolder(name.first).tensor(name.second));
}

TEST_CASE("each rotary scaling gives the frequencies of transformers, in both spellings") {
  struct Scaling {
    const char* keys;
    std::vector<double> frequencies;  // from transformers 5.27.1's ROPE_INIT_FUNCTIONS
    double attention_factor = 1;
  };
  const Scaling scalings[] = {
      {R"({"rope_type": "linear", "factor": 4})",
       {0.25, 0.06045678, 0.01462009, 0.003535534, 0.0008549878, 0.0002067593}},
      {R"({"rope_type": "llama3", "factor": 8, "low_freq_factor": 1, "high_freq_factor": 4,
           "original_max_position_embeddings": 200})",
       {1, 0.2418271, 0.02200424, 0.001767767, 0.0004274939, 0.0001033797}},
      {R"({"type": "yarn", "factor": 4, "original_max_position_embeddings": 2000})",
       {1, 0.2418271, 0.04751529, 0.008838835, 0.001496229, 0.0002067593},
       1.1386294},
      {R"({"rope_type": "yarn", "factor": null, "original_max_position_embeddings": 2000, "truncate": false,
           "beta_fast": 16, "beta_slow": 2, "mscale": 2, "mscale_all_dim": 0.5})",
       {1, 0.2418271, 0.05848035, 0.007673636, 0.0008549878, 0.0002067593},
       1.1944649}};
  for (const Scaling& scaling : scalings) {
    json table = json::parse(scaling.keys);
    const std::string length = R"("max_position_embeddings": 8000, )";
    const ModelConfig config = family_with("qwen3", length + R"("rope_theta": 5000, "rope_scaling": )" + table.dump());
    table["rope_theta"] = 5000;
    CHECK(family_with("qwen3", length + R"("rope_parameters": )" + table.dump()) == config);
    CHECK(parse_config(format_config(config), "written") == config);
    CHECK(config.attention.rotary.attention_factor == doctest::Approx(scaling.attention_factor).epsilon(1e-6));
    const std::vector<double> frequencies = rotary_frequencies(config.attention.rotary, 12);
    REQUIRE(frequencies.size() == scaling.frequencies.size());
    for (size_t i = 0; i < frequencies.size(); ++i) CHECK(std::abs(frequencies[i] / scaling.frequencies[i] - 1) < 1e-6);
  }
}

TEST_CASE("a family or a setting that we lack is refused by name") {
  const char* cases[][3] = {{"llama", R"("model_type": "gemma3")", "gemma3"},
                            {"llama", R"("hidden_act": "gelu")", "hidden_act"},
                            {"llama", R"("attention_dropout": 0.1)", "attention_dropout"},
                            {"llama", R"("rope_scaling": {"rope_type": "dynamic", "factor": 2})", "dynamic"},
                            {"llama", R"("rope_scaling": {"type": "linear"})", "factor"},
                            {"llama", R"("rope_scaling": {"type": "linear", "factor": 0})", "factor"},
                            {"llama", R"("partial_rotary_factor": 0.5)", "partial_rotary_factor"},
                            {"llama", R"("head_dim": 7)", "head_dim"},
                            {"llama", R"("num_attention_heads": 0)", "num_attention_heads"},
                            {"llama", R"("num_hidden_layers": 1e12)", "num_hidden_layers"},
                            {"llama", R"("span_attention_positions": "near")", "span_attention_positions"},
                            {"smollm3", R"("no_rope_layers": [1])", "no_rope_layers"},
                            {"smollm3", R"("use_sliding_window": true, "sliding_window": 8)", "use_sliding_window"},
                            {"qwen2", R"("use_sliding_window": true, "max_window_layers": 1)", "use_sliding_window"},
                            {"qwen3", R"("layer_types": ["full_attention", "sliding_attention"])", "sliding_attention"},
                            {"granitemoehybrid", R"("layer_types": ["mamba"])", "layer_types"},
                            {"granitemoehybrid", R"("num_experts_per_tok": 6)", "num_local_experts"},
                            {"granitemoehybrid", R"("logits_scaling": 0)", "logits_scaling"},
                            {"qwen3", R"("rms_norm_eps": 0)", "rms_norm_eps is 0"},
                            {"granitemoehybrid", R"("num_local_experts": 70000)", "num_local_experts is 70000"},
                            {"granitemoehybrid", R"("intermediate_size": 0)", " intermediate_size is 0"},
                            {"granitemoehybrid", R"("mamba_d_conv": 0)", "mamba_d_conv is 0"},
                            {"bamba", R"("mamba_d_state": 0)", "mamba_d_state is 0"},
                            {"bamba", R"("mamba_chunk_size": 0)", "mamba_chunk_size is 0"},
                            {"bamba", R"("mamba_d_head": 5)", "mamba_d_head"},
                            {"bamba", R"("z_loss_coefficient": 0.1)", "z_loss_coefficient"}};
  for (const auto& entry : cases) CHECK_THROWS_WITH_AS(family_with(entry[0], entry[1]), Contains(entry[2]), InputError);
  // No layer of these would slide.
  CHECK(family_with("qwen2", R"("use_sliding_window": true, "max_window_layers": 2)") == family_with("qwen2"));
  CHECK(family_with("qwen2", R"("use_sliding_window": false, "sliding_window": 8)") == family_with("qwen2"));
}

TEST_CASE("through a checkpoint, an export keeps each family's tensors and every key of its config") {
  for (const std::string family : kTinyFamilies) {
    CAPTURE(family);
    FamilyFolder folder(family);
    folder.config["own_note"] = {{"kept", true}};
    Checkpoint checkpoint;
    checkpoint.model = folder.publish_and_read();
    write_checkpoint(folder.scratch / "step.h5", checkpoint);
    write_hugging_face(folder.out, read_checkpoint(folder.scratch / "step.h5").model);
    CHECK(read_bytes(folder.out / kWeightsFile) == read_bytes(folder.source / kWeightsFile));
    CHECK(read_hugging_face(folder.out).config == folder.model->config());
    json exported = json::parse(read_bytes(folder.out / "config.json"));
    for (const char* added : {"architectures", "eos_token_id", "torch_dtype"}) CHECK(exported.erase(added) == 1);
    CHECK(exported == folder.config);
  }
}

TEST_CASE_FIXTURE(FamilyFolder, "the other ways in which folders hold the same weights are read") {
  const auto wanted = values_by_name(tensors);
  StoredTensor head = tensor("model.embed_tokens.weight");
  head.name = "lm_head.weight";
  SUBCASE("a tied weight twice") { tensors.push_back(head); }
  SUBCASE("a tied weight as the head") { tensor("model.embed_tokens.weight") = head; }
  SUBCASE("saved without a head") {
    for (StoredTensor& stored : tensors) stored.name.erase(0, std::size("model"));
  }
  SUBCASE("rotary frequencies") {
    head.name = "model.layers.0.self_attn.rotary_emb.inv_freq";
    tensors.push_back(head);
  }
  CHECK(values_by_name(publish_and_read().weights) == wanted);
}

TEST_CASE("Granite's experts are read under the names that transformers has for them in memory") {
  FamilyFolder folder("granitemoehybrid");
  const auto wanted = values_by_name(folder.tensors);
  const std::string moe = "model.layers.0.block_sparse_moe.";
  folder.tensor(moe + "input_linear.weight").name = moe + "experts.gate_up_proj";
  folder.tensor(moe + "output_linear.weight").name = moe + "experts.down_proj";
  folder.tensor(moe + "router.layer.weight").name = moe + "router.weight";
  CHECK(values_by_name(folder.publish_and_read().weights) == wanted);
}

TEST_CASE_FIXTURE(FamilyFolder, "a head that is said to be tied, and is not, is refused") {
  const StoredTensor embedding = tensor("model.embed_tokens.weight");
  tensors.push_back({"lm_head.weight", embedding.shape, DType::fp32, [] { return std::vector(24 * 16, 1.F); }});
  CHECK_THROWS_WITH_AS(publish_and_read(), Contains("tie_word_embeddings"), InputError);
}

TEST_CASE_FIXTURE(FamilyFolder, "a config without an end token takes the generation config's alone") {
  scratch.write("source/generation_config.json", R"({"eos_token_id": 7})");
  CHECK(publish_and_read().config.end_tokens == std::vector<Index>{7});
}

TEST_CASE("a Nemotron-H folder may give any value to a key that transformers ignores") {
  const ModelConfig config = tiny_config(AttentionKind::dense);
  json text = json::parse(format_config(config));
  text.update({{"num_hidden_layers", 52}, {"hidden_dropout", 0.1}, {"sliding_window", 8}, {"attention_bias", true}});
  CHECK(parse_published_config(text.dump(), "config.json") == config);
  text["mlp_bias"] = true;
  CHECK_THROWS_WITH_AS(parse_published_config(text.dump(), "config.json"), Contains("mlp_bias"), InputError);
}

}  // namespace
}  // namespace spantrain::testing
