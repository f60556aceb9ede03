#include "inference/devices.h"

#include <algorithm>

#include "core/text.h"
#include "distributed/ranks.h"

namespace spantrain::inline inference {
namespace {

Device explained(Device device, std::string_view name) {
  if (name == "auto" && device == Device::cpu && has_cuda_back_end())
    tell(fmt::format("using the CPU, since {}", why_no_gpu()));
  return device;
}

Index most_spans(const Recipe& recipe) {
  Index most = 0;
  for (const Stage& stage : recipe.stages) {
    const AttentionSettings& attention = stage.attention.settings;
    if (attention.kind == AttentionKind::superlinear) most = std::max(most, attention.spans.top_k);
  }
  return most;
}

selftest::Sizes selftest_sizes(const Recipe& recipe, const ModelConfig& config) {
  const Index hidden = config.hidden_size;
  selftest::Sizes sizes{.name = "the recipe's sizes",
                        .hidden = hidden,
                        .vocabulary = config.vocab_size,
                        .adapter_rank = recipe.tuning.lora.rank};
  const auto add_projections = [&](Index up, Index down) {
    sizes.products.insert(sizes.products.end(), {{hidden, up}, {down, hidden}});
  };
  if (const MambaConfig& mamba = config.mamba; config.has_mamba()) {
    sizes.mamba = {mamba.heads, mamba.head_dim, mamba.state_size, mamba.groups, mamba.conv_kernel};
    const Index inner = mamba.heads * mamba.head_dim;
    add_projections(2 * (inner + mamba.groups * mamba.state_size) + mamba.heads, inner);
  }
  if (const AttentionConfig& attention = config.attention; config.has(MixerKind::attention)) {
    sizes.attention = {attention.heads, attention.kv_heads, attention.head_dim, most_spans(recipe)};
    add_projections(attention.kv_heads * attention.head_dim, attention.heads * attention.head_dim);
  }
  if (config.has(MixerKind::mlp)) add_projections(config.intermediate_size, config.intermediate_size);
  if (const MoeConfig& moe = config.moe; config.has(MixerKind::experts)) {
    sizes.experts = {
        moe.experts,
        moe.top_k,
        {moe.groups, moe.top_groups, moe.normalise, static_cast<float>(moe.scale), moe.kind == MoeKind::granite},
        {moe.latent_size > 0 ? moe.latent_size : hidden, moe.intermediate_size}};
    add_projections(moe.shared_intermediate_size, moe.shared_intermediate_size);
  }
  return sizes;
}

}  // namespace

std::string back_ends() { return has_cuda_back_end() ? "cpu, cuda" : "cpu"; }

Device open_device(std::string_view name) { return explained(choose_device(name), name); }
Device open_device_for_dry_run(std::string_view name) { return explained(choose_device_for_dry_run(name), name); }

void join_devices(Device device) {
  if (!on_any_rank(device == Device::cuda) || world().size == 1) return;
  on_each_rank([device] {
    require(device == Device::cuda, "other ranks have a GPU, but here {}; mend that, or give all --device cpu",
            why_no_gpu().empty() ? "the CPU was chosen" : why_no_gpu());
  });
  ensure(selftest::collectives_are_sound(device),
         "NCCL gave wrong sums between the ranks' GPUs; check its installation");
}

std::vector<selftest::Finding> test_for_recipe(Device gpu, const Recipe& recipe, const ModelConfig& config) {
  const selftest::Sizes sizes = selftest_sizes(recipe, config);
  return selftest::compare_kernels(gpu, {&sizes, 1}, {&recipe.tuning.precision, 1});
}

void ensure_passed(Device gpu, std::span<const selftest::Finding> findings) {
  std::vector<std::string> failed;
  for (const selftest::Finding& finding : findings) {
    if (!finding.passed()) failed.push_back(fmt::format("{} in {}", finding.kernel, name_of(finding.precision)));
  }
  ensure(failed.empty(),
         "the GPU ({}) failed the self-test: {}. Its results cannot be trusted: use --device cpu, and report what "
         "`spantrain selftest` prints, with the recipe if there is one",
         describe(gpu), join(failed, ", "));
}

void check_device(Device device, const Recipe& recipe, const ModelConfig& config) {
  if (device == Device::cpu) return;
  const std::vector<selftest::Finding> findings = test_for_recipe(device, recipe, config);
  ensure_passed(device, findings);
  tell(fmt::format("self-test: {} kernels agree with the CPU's", findings.size()));
}

}  // namespace spantrain::inline inference
