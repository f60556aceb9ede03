// Granite 4: Mamba-2 or attention, mostly without rotary, and then a gated MLP, beside which there may be experts.
// Four constant factors scale the embedding, the attention scores, each mixer's output and the logits.
#include "checkpoints/families/decoder.h"
#include "checkpoints/families/mamba_keys.h"

namespace spantrain::inline checkpoints {
namespace {

constexpr RopeDefaults kGraniteRope{.max_positions = 2048};

// What transformers calls three tensors in memory, and what published folders call them.
constexpr std::pair<std::string_view, std::string_view> kGraniteRenamings[] = {
    {".experts.gate_up_proj", ".input_linear.weight"},
    {".experts.down_proj", ".output_linear.weight"},
    {".router.weight", ".router.layer.weight"}};

template <class Factors, class Visit>
void visit_multipliers(Factors& multipliers, const Visit& visit) {
  visit(multipliers.embedding, "embedding_multiplier");
  visit(multipliers.residual, "residual_multiplier");
  visit(multipliers.logits_divisor, "logits_scaling");
}

// Its intermediate_size is an expert's. The MLP that sees every token has shared_intermediate_size.
void read_granite_mlps(const nlohmann::json& object, ModelConfig& config) {
  const FieldReader read{object};
  MoeConfig moe{
      .intermediate_size = config.intermediate_size, .shared_intermediate_size = 1024, .kind = MoeKind::granite};
  read(moe.experts, "num_local_experts");
  read(moe.top_k, "num_experts_per_tok");
  read(moe.shared_intermediate_size, "shared_intermediate_size");
  require(moe.shared_intermediate_size > 0, "shared_intermediate_size is 0; expected 1 or more");
  require(moe.experts == 0 || moe.top_k <= moe.experts, "num_experts_per_tok ({}) is above num_local_experts ({})",
          moe.top_k, moe.experts);
  config.mlp_kind = MlpKind::fused_gated;
  config.intermediate_size = moe.shared_intermediate_size;
  if (moe.experts > 0) config.moe = moe;
  for (LayerSpec& layer : config.layers) {
    if (layer.kind != MixerKind::mlp) continue;
    layer.mixer = "shared_mlp";
    if (moe.experts > 0) layer.kind = MixerKind::experts;
  }
}

void read_granite_mixers(const nlohmann::json& object, ModelConfig& config) {
  const std::size_t count = config.layers.size() / 2;
  const bool rotary = object.value("position_embedding_type", nlohmann::json()) == "rope";
  const ConfigEntry types = find_entry(object, "layer_types", "layers_block_type");
  if (types)
    types.expect(types.value().is_array() && types.value().size() == count, "a list of num_hidden_layers names");
  for (std::size_t index = 0; index < count; ++index) {
    const nlohmann::json type = types ? types.value()[index] : nlohmann::json("mamba");
    LayerSpec& layer = config.layers[2 * index];
    if (type == "mamba" || type == "linear_attention") {
      make_mamba(layer);
    } else {
      types.item(type).expect(type == "attention" || type == "full_attention", "mamba or attention");
      layer.rotary = rotary;
    }
  }
  if (config.has_rotary()) config.attention.rotary = read_rope_parameters(object, kGraniteRope);
}

void read_granite(const nlohmann::json& object, ModelConfig& config) {
  read_decoder(object, {}, config);
  read_granite_mixers(object, config);
  read_granite_mlps(object, config);
  read_attention_bias(object, config.attention);
  read_mamba_keys(object, config);
  visit_multipliers(config.multipliers, FieldReader{object});
  FieldReader{object}(config.attention.scale.emplace(1), "attention_multiplier");
}

void write_granite(const ModelConfig& config, nlohmann::json& object) {
  write_decoder(config, object);
  write_mamba_keys(config, object);
  visit_multipliers(config.multipliers, FieldWriter{object});
  object["attention_multiplier"] = config.attention.scale.value();
  object["attention_bias"] = config.attention.qkv_bias;
  object["position_embedding_type"] = config.has_rotary() ? "rope" : "nope";
  if (config.has_rotary()) write_rope_parameters(config.attention.rotary, kGraniteRope, object);

  const bool has_experts = config.has(MixerKind::experts);
  object["shared_intermediate_size"] = config.intermediate_size;
  object["num_local_experts"] = has_experts ? config.moe.experts : 0;
  object["num_experts_per_tok"] = has_experts ? config.moe.top_k : 0;
  if (has_experts) object["intermediate_size"] = config.moe.intermediate_size;

  std::vector<std::string> types;
  for (std::size_t block = 0; block < config.layers.size(); block += 2)
    types.emplace_back(config.layers[block].kind == MixerKind::mamba ? "mamba" : "attention");
  object.erase("layers_block_type");
  object["layer_types"] = types;
}

std::vector<StoredTensor> granite_tensors(const ModelConfig& config, std::vector<StoredTensor> tensors) {
  for (StoredTensor& tensor : tensors) {
    for (const auto& [in_memory, published] : kGraniteRenamings) {
      if (tensor.name.ends_with(in_memory))
        tensor.name.replace(tensor.name.size() - in_memory.size(), in_memory.size(), published);
    }
  }
  return decoder_tensors(config, std::move(tensors));
}

}  // namespace

Family granitemoehybrid_family() {
  std::vector<std::string> keys = with_mamba_keys(
      decoder_keys({"attention_bias", "attention_multiplier", "init_method", "layer_types", "layers_block_type",
                    "normalization_function", "num_experts_per_tok", "num_local_experts", "output_router_logits",
                    "position_embedding_type", "router_aux_loss_coef", "shared_intermediate_size"}));
  const Multipliers multipliers;
  visit_multipliers(multipliers, FieldLister{keys});
  return {"granitemoehybrid", "GraniteMoeHybrid", read_granite, write_granite, keys, granite_tensors};
}

}  // namespace spantrain::inline checkpoints
