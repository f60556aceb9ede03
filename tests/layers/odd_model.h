// Small models whose sizes fit no vector, and what tests ask of them.
#pragma once

#include <algorithm>
#include <functional>
#include <map>
#include <memory>
#include <string>

#include "layers/model.h"
#include "tests/support/closeness.h"

namespace spantrain::testing {

using Floats = std::vector<float>;
using Gradients = std::map<std::string, Floats>;

constexpr Index kVocabulary = 37;
constexpr AttentionSettings kDense;
constexpr AttentionSettings kSpans{AttentionKind::superlinear,
                                   {.window = 8, .backward_factor = 2, .forward_factor = 1}};
constexpr MoeConfig kPlainExperts{
    .experts = 6, .top_k = 2, .intermediate_size = 11, .shared_intermediate_size = 13, .scale = 2.5};
constexpr MoeConfig kGroupedExperts{.experts = 6,
                                    .top_k = 3,
                                    .intermediate_size = 11,
                                    .shared_intermediate_size = 13,
                                    .groups = 3,
                                    .top_groups = 2,
                                    .normalise = false};
constexpr MoeConfig kLatentExperts{
    .experts = 5, .top_k = 3, .intermediate_size = 11, .shared_intermediate_size = 13, .latent_size = 7, .scale = 5};

ModelConfig odd_config(const char* pattern, const AttentionSettings& settings, const MoeConfig& moe = kPlainExperts);
// A rotary transformer with sinks and shifted positions. Its attention layers are 0, 2, 4 and 5; 2 holds a pooled
// search.
ModelConfig converted_config(SearchKey key, const std::vector<Index>& layers = {2, 5});
// In Llama's mould, with biases, a norm on queries and keys, a tied head, and rotary in the first of its two layers.
ModelConfig odd_llama_config(const AttentionSettings& settings);
// Mamba-2, then rotary attention, each followed by Granite's experts, and with its four multipliers.
ModelConfig odd_granite_config(const AttentionSettings& settings);
// Initialised, and with gradients.
std::unique_ptr<Model> odd_model(const ModelConfig& config, const Tuning& tuning = {}, Device device = Device::cpu);
inline std::unique_ptr<Model> odd_model(const char* pattern, const AttentionSettings& settings) {
  return odd_model(odd_config(pattern, settings));
}
// Every kind of layer in every place that matters, dense and Superlinear.
void for_each_model(const std::function<void(Model&)>& body);

// A sequence follows from its length. Its last `answer` rows carry loss, and copy from its rows 5 to 7.
Batch batch_of(std::initializer_list<Index> lengths, Index answer);

Parameter& parameter_of(Model& model, const std::string& name);
// Of the parameters that are not frozen. Clears them too.
Gradients take_gradients(Model& model);
// Of every token, fed in pieces of these sizes, over and over.
Floats logits_in_pieces(const Model& model, std::span<const Index> tokens, std::span<const Index> pieces);
// The message of the InputError that `action` throws.
std::string refusal(const std::function<void()>& action);

inline bool is_zero(const Floats& values) { return std::ranges::count(values, 0.0F) == std::ssize(values); }

// Each of `wanted` is in `got`, within this relative error.
void check_close(const Gradients& got, const Gradients& wanted, double tolerance = 1e-4);
// For each parameter that matches, the whole loss has its gradient's norm as the slope along that gradient.
void check_slopes(Model& model, const Batch& batch, const StepOptions& options, std::string_view pattern = "*");

}  // namespace spantrain::testing
