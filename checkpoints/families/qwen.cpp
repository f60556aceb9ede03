// Qwen2 and Qwen2.5 are a Llama with biases on the queries, keys and values. Qwen3 has a norm on each head's query and
// key instead.
#include "checkpoints/families/decoder.h"

namespace spantrain::inline checkpoints {
namespace {

constexpr RopeDefaults kQwenRope{.max_positions = 32768};

void read_qwen(const nlohmann::json& object, Index default_head_dim, ModelConfig& config) {
  read_decoder(object, {.vocab_size = 151936, .intermediate_size = 22016, .kv_heads = 32, .head_dim = default_head_dim},
               config);
  config.attention.rotary = read_rope_parameters(object, kQwenRope);
  Index full_layers = 28;  // the layers after these may slide
  FieldReader{object}(full_layers, "max_window_layers");
  refuse_sliding_window(object, full_layers < config.count(MixerKind::attention));
}

void read_qwen2(const nlohmann::json& object, ModelConfig& config) {
  read_qwen(object, 0, config);
  config.attention.qkv_bias = true;
}

void write_qwen2(const ModelConfig& config, nlohmann::json& object) {
  write_decoder(config, object);
  write_rope_parameters(config.attention.rotary, kQwenRope, object);
}

void read_qwen3(const nlohmann::json& object, ModelConfig& config) {
  read_qwen(object, 128, config);
  read_attention_bias(object, config.attention);
  config.attention.qk_norm = true;
}

void write_qwen3(const ModelConfig& config, nlohmann::json& object) {
  write_qwen2(config, object);
  object["attention_bias"] = config.attention.qkv_bias;
}

}  // namespace

Family qwen2_family() {
  return {"qwen2",
          "Qwen2",
          read_qwen2,
          write_qwen2,
          decoder_keys({"layer_types", "max_window_layers", "sliding_window", "use_mrope", "use_sliding_window"}),
          decoder_tensors};
}

Family qwen3_family() {
  return {"qwen3",
          "Qwen3",
          read_qwen3,
          write_qwen3,
          decoder_keys({"attention_bias", "layer_types", "max_window_layers", "sliding_window", "use_sliding_window"}),
          decoder_tensors};
}

}  // namespace spantrain::inline checkpoints
