// SmolLM3: a Llama in which some layers have no rotary.
#include "checkpoints/families/decoder.h"

namespace spantrain::inline checkpoints {
namespace {

constexpr DecoderDefaults kSmolLm3Defaults{.vocab_size = 128256,
                                           .hidden_size = 2048,
                                           .layers = 36,
                                           .heads = 16,
                                           .kv_heads = 4,
                                           .tied_embeddings = true,
                                           .padding_token = 128004};
constexpr RopeDefaults kSmolLm3Rope{.max_positions = 32768, .theta = 2e6};

// Despite its name, no_rope_layers has a 1 for each layer that does have rotary.
std::vector<Index> read_rotary_layers(const nlohmann::json& object, Index count) {
  std::vector<Index> flags;
  if (const ConfigEntry entry = find_entry(object, "no_rope_layers")) {
    entry.read(flags);
    entry.expect(std::ssize(flags) >= count, "a list with a 0 or a 1 for each layer");
    return flags;
  }
  Index interval = 4;
  FieldReader{object}(interval, "no_rope_layer_interval");
  require(interval > 0, "no_rope_layer_interval is 0; expected 1 or more");
  for (Index index = 0; index < count; ++index) flags.push_back((index + 1) % interval != 0 ? 1 : 0);
  return flags;
}

void read_smollm3(const nlohmann::json& object, ModelConfig& config) {
  read_decoder(object, kSmolLm3Defaults, config);
  config.attention.rotary = read_rope_parameters(object, kSmolLm3Rope);
  read_attention_bias(object, config.attention);
  FieldReader{object}(config.mlp_bias, "mlp_bias");
  const Index count = config.count(MixerKind::attention);
  const std::vector<Index> flags = read_rotary_layers(object, count);
  bool all_rotary = true;
  for (Index index = 0; index < count; ++index) {
    config.layers[2 * index].rotary = flags[index] != 0;
    all_rotary = all_rotary && flags[index] != 0;
  }
  refuse_sliding_window(object, !all_rotary && object.contains("sliding_window"));
}

void write_smollm3(const ModelConfig& config, nlohmann::json& object) {
  write_decoder(config, object);
  write_rope_parameters(config.attention.rotary, kSmolLm3Rope, object);
  object["attention_bias"] = config.attention.qkv_bias;
  object["mlp_bias"] = config.mlp_bias;
  std::vector<int> flags;
  for (const Index index : config.attention_layers()) flags.push_back(config.layers[2 * index].rotary ? 1 : 0);
  object["no_rope_layers"] = flags;
}

}  // namespace

Family smollm3_family() {
  return {"smollm3",
          "SmolLM3",
          read_smollm3,
          write_smollm3,
          decoder_keys({"attention_bias", "layer_types", "max_window_layers", "mlp_bias", "no_rope_layer_interval",
                        "no_rope_layers", "pretraining_tp", "sliding_window", "use_sliding_window"}),
          decoder_tensors};
}

}  // namespace spantrain::inline checkpoints
