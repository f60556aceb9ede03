// Llama 2 and 3, SmolLM and SmolLM2, and the many models that share their layout.
#include "checkpoints/families/decoder.h"

namespace spantrain::inline checkpoints {
namespace {

constexpr RopeDefaults kLlamaRope{.max_positions = 2048};

void read_llama(const nlohmann::json& object, ModelConfig& config) {
  read_decoder(object, {}, config);
  config.attention.rotary = read_rope_parameters(object, kLlamaRope);
  read_attention_bias(object, config.attention);
  FieldReader{object}(config.mlp_bias, "mlp_bias");
}

void write_llama(const ModelConfig& config, nlohmann::json& object) {
  write_decoder(config, object);
  write_rope_parameters(config.attention.rotary, kLlamaRope, object);
  object["attention_bias"] = config.attention.qkv_bias;
  object["mlp_bias"] = config.mlp_bias;
}

}  // namespace

Family llama_family() {
  return {
      "llama",        "Llama", read_llama, write_llama, decoder_keys({"attention_bias", "mlp_bias", "pretraining_tp"}),
      decoder_tensors};
}

}  // namespace spantrain::inline checkpoints
