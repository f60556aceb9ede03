// Which attention settings a model can have. Each check throws an InputError that names the recipe's key.
#pragma once

#include <vector>

#include "autograd/router_loss.h"
#include "layers/config.h"

namespace spantrain::inline layers {

void check_attention(const AttentionSettings& settings);
void check_attention(const AttentionSettings& settings, const ModelConfig& config);
// Refuses a change of settings that would alter the meaning or the shape of the search's weights.
void check_same_search(const AttentionSettings& before, const AttentionSettings& after);

// The LayerSpec::index of each layer that searches, in ascending order.
std::vector<Index> searching_layers(const AttentionSettings& settings, const ModelConfig& config);
// The same for the layers in which the model computes the router loss `loss`.
std::vector<Index> layers_with_router_loss(const ModelConfig& config, RouterLoss loss);
// The layer that holds a pooled search.
Index pooled_search_layer(const PooledSearchSettings& pooled, const ModelConfig& config);

// The defaults that a recipe's or a command's attention settings override: the model's own settings and, if it is
// dense, those that its family needs once it turns Superlinear. See docs/attention.md.
AttentionSettings starting_attention(const ModelConfig& config);

}  // namespace spantrain::inline layers
