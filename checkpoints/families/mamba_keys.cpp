#include "checkpoints/families/mamba_keys.h"

#include <algorithm>
#include <cmath>

namespace spantrain::inline checkpoints {
namespace {

template <class Mamba, class Visit>
void visit_mamba_fields(Mamba& mamba, const Visit& visit) {
  visit(mamba.heads, "mamba_n_heads");
  visit(mamba.groups, "mamba_n_groups");
  visit(mamba.state_size, "mamba_d_state");
  visit(mamba.conv_kernel, "mamba_d_conv");
  visit(mamba.chunk_size, "mamba_chunk_size");
  visit(mamba.conv_bias, "mamba_conv_bias");
  visit(mamba.projection_bias, "mamba_proj_bias");
}

}  // namespace

void read_time_step_limit(const ConfigEntry& entry, MambaConfig& mamba) {
  if (!entry) return;
  entry.expect(entry.value().is_array() && entry.value().size() == 2, "a list of two numbers");
  entry.item(entry.value()[0]).read(mamba.time_step_limit_low);
  if (!entry.value()[1].is_null()) entry.item(entry.value()[1]).read(mamba.time_step_limit_high);
  if (mamba.time_step_limit_high > std::numeric_limits<float>::max()) mamba.time_step_limit_high = HUGE_VAL;
}

void write_time_step_limit(const MambaConfig& mamba, nlohmann::json& object) {
  object.erase("time_step_limit");
  if (mamba.time_step_limit_low == 0 && std::isinf(mamba.time_step_limit_high)) return;
  // Of the spellings of "no limit", only a huge number is JSON that every reader takes.
  object["time_step_limit"] = {mamba.time_step_limit_low, std::min(mamba.time_step_limit_high, 1e308)};
}

void read_mamba_keys(const nlohmann::json& object, ModelConfig& config) {
  MambaConfig& mamba = config.mamba = {.state_size = 256, .groups = 1, .chunk_size = 256};
  visit_mamba_fields(mamba, FieldReader{object});
  read_time_step_limit(find_entry(object, "time_step_limit"), mamba);
  Index expand = 2;
  FieldReader{object}(expand, "mamba_expand");
  require(expand >= 1 && expand <= 64, "mamba_expand is {}; expected 1 to 64", expand);
  const Index inner = expand * config.hidden_size;
  require(mamba.heads > 0 && inner % mamba.heads == 0, "mamba_n_heads ({}) must divide mamba_expand * hidden_size ({})",
          mamba.heads, inner);
  require(mamba.groups > 0 && mamba.heads % mamba.groups == 0, "mamba_n_groups ({}) must divide mamba_n_heads ({})",
          mamba.groups, mamba.heads);
  mamba.head_dim = inner / mamba.heads;
  if (const ConfigEntry entry = find_entry(object, "mamba_d_head")) {
    entry.expect(entry.value() == "auto" || entry.value() == mamba.head_dim,
                 fmt::format("\"auto\" or mamba_expand * hidden_size / mamba_n_heads, which is {}", mamba.head_dim));
  }
}

void write_mamba_keys(const ModelConfig& config, nlohmann::json& object) {
  visit_mamba_fields(config.mamba, FieldWriter{object});
  write_time_step_limit(config.mamba, object);
  object["mamba_d_head"] = config.mamba.head_dim;
  object["mamba_expand"] = config.mamba.heads * config.mamba.head_dim / config.hidden_size;
}

std::vector<std::string> with_mamba_keys(std::vector<std::string> keys) {
  const MambaConfig mamba;
  visit_mamba_fields(mamba, FieldLister{keys});
  keys.insert(keys.end(), {"mamba_d_head", "mamba_expand", "time_step_limit"});
  return keys;
}

void make_mamba(LayerSpec& layer) { layer = {MixerKind::mamba, layer.index, layer.norm, "mamba"}; }

}  // namespace spantrain::inline checkpoints
