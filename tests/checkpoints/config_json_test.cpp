#include "checkpoints/config_json.h"

#include <doctest/doctest.h>

#include <algorithm>
#include <cmath>

#include "tests/checkpoints/tiny_model.h"

namespace spantrain {
namespace {

ModelConfig parse(const std::string& fields) { return parse_config("{" + fields + "}", "config.json"); }
ModelConfig parse_with_layers(const std::string& fields) {
  return parse(R"("hybrid_override_pattern": "M*-", )" + fields);
}

TEST_CASE("every spelling of the layer list is read, and the list wins") {
  CHECK(parse(R"("hybrid_override_pattern": "M*-", "num_hidden_layers": 3)").pattern() == "M*-");
  CHECK(parse(R"("layers_block_type": ["mamba", "attention", "mlp"])").pattern() == "M*-");
  CHECK(parse(R"("layer_types": ["full_attention", "linear_attention"])").pattern() == "*M");
  CHECK(parse_with_layers(R"("layers_block_type": ["mlp"], "num_hidden_layers": 3)").pattern() == "-");
}

TEST_CASE("aliases are read, with the precedence of transformers") {
  const ModelConfig config = parse_with_layers(R"("n_groups": 8, "mamba_n_groups": 4, "mamba_d_conv": 3,
      "mamba_conv_bias": false, "mamba_dt_min": 0.01, "attention_head_dim": 64, "num_key_value_heads": null,
      "eos_token_id": [2, 11])");
  CHECK(config.mamba.groups == 4);
  CHECK(config.mamba.conv_kernel == 3);
  CHECK_FALSE(config.mamba.conv_bias);
  CHECK(config.mamba.time_step_min == 0.01);
  CHECK(config.attention.head_dim == 64);
  CHECK(config.attention.kv_heads == config.attention.heads);
  CHECK(config.end_tokens == std::vector<Index>{2, 11});
  CHECK(parse_with_layers(R"("attention_head_dim": 64, "head_dim": 32)").attention.head_dim == 32);
}

TEST_CASE("every spelling of an unbounded time step is read, and none is written") {
  for (const std::string limit : {"Infinity", "1e308", R"({"__float__": "Infinity"})"}) {
    const ModelConfig config = parse_with_layers(R"("time_step_limit": [0.0, )" + limit + "]");
    CHECK(std::isinf(config.mamba.time_step_limit_high));
    CHECK(format_config(config).find("time_step_limit") == std::string::npos);
  }
  CHECK(parse_with_layers(R"("mamba_dt_limit": [0.5, 2])").mamba.time_step_limit_high == 2);
}

TEST_CASE("the window is the offset after span_attention_sw_index") {
  const auto window = [](const std::string& fields) {
    return parse_with_layers(fields).attention.settings.spans.window;
  };
  CHECK(window(R"("span_attention_sw_index": 32)") == 1088);
  CHECK(window(R"("span_attention_sw_index": 0)") == 0);
  CHECK(window(R"("span_attention_sw_index": 65, "span_attention_search_power": 0.55)") == 2032);
}

TEST_CASE("the keys of experts are read and written, beside those of multi-token prediction") {
  const std::string layers = R"("layers_block_type": ["moe"], "num_nextn_predict_layers": 1, )";
  const ModelConfig config = parse(layers + R"("n_routed_experts": 12, "num_experts_per_tok": 5, "n_group": 3,
      "topk_group": 2, "moe_intermediate_size": 7, "moe_shared_expert_intermediate_size": 9, "moe_latent_size": 6,
      "norm_topk_prob": false, "routed_scaling_factor": 2.5)");
  CHECK(config.moe == MoeConfig{12, 5, 7, 9, 6, 3, 2, false, 2.5});
  CHECK(parse_config(format_config(config), "written") == config);
  CHECK(format_config(parse(layers + R"("moe_latent_size": null)")).find(R"("moe_latent_size": null)") !=
        std::string::npos);
  CHECK_THROWS_WITH_AS(parse(layers + R"("n_group": 3)"), doctest::Contains("n_group"), InputError);
}

TEST_CASE("what we lack or cannot read is refused by name") {
  const std::pair<const char*, const char*> cases[] = {{"attention_bias", "true"},
                                                       {"mlp_bias", "true"},
                                                       {"use_bias", "true"},
                                                       {"tie_word_embeddings", "true"},
                                                       {"mlp_hidden_act", R"("gelu")"},
                                                       {"mamba_hidden_act", R"("relu")"},
                                                       {"quantization_config", R"({"bits": 4})"},
                                                       {"model_type", R"("gpt2")"},
                                                       {"hidden_size", R"("64")"},
                                                       {"hidden_size", "1.5"},
                                                       {"vocab_size", "-1"},
                                                       {"eos_token_id", "[]"},
                                                       {"num_hidden_layers", "4"},
                                                       {"layers_block_type", R"(["conv"])"},
                                                       {"init_scheme", R"("zeros")"},
                                                       {"time_step_limit", "[1]"},
                                                       {"span_attention_sw_index", "1e15"},
                                                       {"eos_token_id", R"(["</s>"])"}};
  for (const auto& entry : cases) {
    CHECK_THROWS_WITH_AS(parse_with_layers(fmt::format(R"("{}": {})", entry.first, entry.second)),
                         doctest::Contains(entry.first), InputError);
    CHECK(std::ranges::count(config_keys(), entry.first) == 1);
  }
  CHECK_THROWS_WITH_AS(parse(""), doctest::Contains("hybrid_override_pattern"), InputError);
  CHECK_THROWS_WITH_AS(parse("\n\"a\": ,"), doctest::Contains("line 2"), InputError);
  CHECK_THROWS_WITH_AS(parse("\"a\": " + std::string(100000, '[')), doctest::Contains("nested"), InputError);
}

TEST_CASE("a written config reads back the same, keeps foreign keys and drops stale spellings") {
  ModelConfig config = testing::tiny_config(AttentionKind::superlinear);
  config.attention.settings.spans = {3, 26, 3.5, 1, 1.0 / 3, 2.0 / 3};
  config.mamba.time_step_limit_low = 0.25;
  config.end_tokens = {2, 11};
  const std::string text = format_config(
      config, R"({"note": "to \"Infinity\"", "mamba_n_groups": 2, "layers_block_type": ["mlp"], "auto_map": {}})");
  CHECK(parse_config(text, "written") == config);
  CHECK(text.find(R"("note": "to \"Infinity\"")") != std::string::npos);
  CHECK(text.find("auto_map") == std::string::npos);
  CHECK(format_config(testing::tiny_config(AttentionKind::dense), text).find("span_attention") == std::string::npos);
}

}  // namespace
}  // namespace spantrain
