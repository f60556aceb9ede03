// Bamba: Mamba-2 layers, and a few of attention, in which rotary applies to half of each head.
#include <algorithm>

#include "checkpoints/families/decoder.h"
#include "checkpoints/families/mamba_keys.h"

namespace spantrain::inline checkpoints {
namespace {

constexpr DecoderDefaults kBambaDefaults{
    .vocab_size = 128000, .intermediate_size = 14336, .kv_heads = 8, .norm_epsilon = 1e-5, .padding_token = 0};
constexpr RopeDefaults kBambaRope{.max_positions = 262144, .share = 0.5};

void read_bamba(const nlohmann::json& object, ModelConfig& config) {
  read_decoder(object, kBambaDefaults, config);
  expect_setting(object, "z_loss_coefficient", "0", "losses on the logits' size");
  config.names.final_norm = "model.final_layernorm";
  config.attention.rotary = read_rope_parameters(object, kBambaRope);
  read_attention_bias(object, config.attention);
  read_mamba_keys(object, config);
  const FieldReader read{object};
  read(config.mlp_bias, "mlp_bias");
  std::vector<Index> attending;
  read(attending, "attn_layer_indices");
  for (LayerSpec& layer : config.layers) {
    if (layer.kind == MixerKind::mlp) {
      layer = {MixerKind::mlp, layer.index, "pre_ff_layernorm", "feed_forward"};
    } else if (std::ranges::count(attending, layer.index) == 0) {
      make_mamba(layer);
    }
  }
}

void write_bamba(const ModelConfig& config, nlohmann::json& object) {
  write_decoder(config, object);
  write_rope_parameters(config.attention.rotary, kBambaRope, object);
  write_mamba_keys(config, object);
  object["attention_bias"] = config.attention.qkv_bias;
  object["mlp_bias"] = config.mlp_bias;
  object["attn_layer_indices"] = config.attention_layers();
}

}  // namespace

Family bamba_family() {
  return {"bamba",
          "Bamba",
          read_bamba,
          write_bamba,
          with_mamba_keys(decoder_keys({"attention_bias", "attn_layer_indices", "attn_rotary_emb", "mlp_bias",
                                        "num_logits_to_keep", "use_mamba_kernels", "z_loss_coefficient"})),
          decoder_tensors};
}

}  // namespace spantrain::inline checkpoints
