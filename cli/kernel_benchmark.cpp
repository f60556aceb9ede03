#include "cli/kernel_benchmark.h"

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>
#include <set>

#include "core/random.h"
#include "core/stopwatch.h"
#include "core/text.h"
#include "trainer/step/optimizer.h"

namespace spantrain::inline cli {
namespace {

// Keeps every width, and drops what only repeats work.
ModelConfig one_layer_of_each_kind(ModelConfig config, const AttentionSettings& attention) {
  constexpr Index kMostExperts = 32;
  constexpr Index kLargestVocabulary = 32768;
  std::set<MixerKind> seen;
  std::vector<LayerSpec> layers;
  for (LayerSpec layer : config.layers) {
    layer.index = std::ssize(layers);
    if (seen.insert(layer.kind).second) layers.push_back(layer);
  }
  config.layers = layers;
  config.attention.settings = attention;
  config.attention.settings.layers = {};
  config.attention.settings.pooled.layer = 0;
  config.vocab_size = std::min(config.vocab_size, kLargestVocabulary);
  config.end_tokens = {0};
  config.padding_token.reset();
  if (config.moe.groups == 1)
    config.moe.experts = std::min(config.moe.experts, std::max(kMostExperts, config.moe.top_k));
  return config;
}

// One sequence, with loss at every position.
Batch random_sequence(Index length, Index vocab_size) {
  Random random(1, "kernel benchmark");
  Batch batch;
  batch.starts = {0, length};
  for (Index row = 0; row < length; ++row) {
    batch.tokens.push_back(random.below(vocab_size));
    batch.loss_rows.push_back(row);
    batch.targets.push_back(random.below(vocab_size));
  }
  return batch;
}

TimeProfile profile_steps(Device device, DType precision, const ModelConfig& config, Index length) {
  constexpr Index kSteps = 3;
  Tuning tuning;
  tuning.precision = precision;
  Model model(config, device, tuning);
  model.initialise(1);
  Optimizer optimizer(model);
  const Batch batch = random_sequence(length, config.vocab_size);
  const auto step = [&] {
    model.forward_backward(batch, {.loss_scale = 1 / static_cast<double>(length)});
    optimizer.update({}, 1e-6, optimizer.gradient_norm());
    wait_for(device);
  };
  step();  // the first takes memory from the system, and lets the libraries choose their kernels
  TimeProfile profile;
  const ProfileListener listener(profile.kernels);
  const Stopwatch clock;
  for (; profile.steps < kSteps; ++profile.steps) step();
  profile.step_seconds = clock.seconds();
  return profile;
}

}  // namespace

std::string KernelBenchmark::table() const {
  return fmt::format("{}, in {}: the layers {} of width {}, on {} tokens\n{}", device, name_of(precision),
                     model.pattern(), model.hidden_size, format_length(length), profile_table(profile, ceilings));
}

std::string KernelBenchmark::json() const {
  using nlohmann::ordered_json;
  const auto steps = static_cast<double>(profile.steps);
  ordered_json kernels = ordered_json::array();
  for (const auto& [name, totals] : profile.kernels) {
    const KernelRate rate =
        rate_of(totals, ceilings).value_or(KernelRate{false, NAN, NAN});  // a NaN is written as null
    kernels.push_back({{"kernel", name},
                       {"calls", totals.calls / profile.steps},
                       {"seconds", totals.seconds / steps},
                       {"flops_per_s", rate.is_flops ? rate.per_second : NAN},
                       {"bytes_per_s", rate.is_flops ? NAN : rate.per_second},
                       {"share_of_peak", rate.share_of_ceiling}});
  }
  const ordered_json all = {{"version", SPANTRAIN_VERSION},
                            {"device", device},
                            {"precision", name_of(precision)},
                            {"layers", model.pattern()},
                            {"hidden_size", model.hidden_size},
                            {"length", length},
                            {"step_s", profile.step_seconds / steps},
                            {"peak_flops_per_s", ceilings.flops_per_second},
                            {"peak_bytes_per_s", ceilings.bytes_per_second},
                            {"kernels", kernels}};
  return all.dump(1) + "\n";
}

KernelBenchmark benchmark_kernels(Device device, const Recipe& recipe, const ModelConfig& config, Index length) {
  const DType precision = recipe.tuning.precision;
  const ModelConfig model = one_layer_of_each_kind(config, last_stage(recipe).attention.settings);
  return {.device = describe(device),
          .precision = precision,
          .model = model,
          .length = length,
          .profile = profile_steps(device, precision, model, length),
          .ceilings = measure_ceilings(device, precision)};
}

}  // namespace spantrain::inline cli
