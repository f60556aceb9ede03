// Models from the Hugging Face Hub, through the cache that huggingface_hub uses. docs/hub.md is the user's side.
#pragma once

#include <cstdint>
#include <filesystem>

#include "checkpoints/hub/name.h"

namespace spantrain::inline checkpoints {

enum class HubFiles : std::uint8_t {
  tokenizer,  // tokenizer.json and the small files beside it, such as the chat template
  settings,   // those and config.json
  model,      // those, the weights, and the licence and code that an export passes on
};

struct HubSnapshot {
  std::filesystem::path folder;  // in the cache; it holds at least the files that were asked for
  HubName name;                  // pinned to the folder's commit
};

// Downloads what the cache lacks. A pinned name whose files are there needs no network, and any name falls back on the
// cache where the Hub cannot be reached. Any number of processes may call it at once.
HubSnapshot fetch_from_hub(const HubName& name, HubFiles files);

// Whether the cache has the model's config.json. It uses no network.
bool is_in_hub_cache(const HubName& name);

// The folder of a Hub name's files. Any other path is returned as it is.
std::filesystem::path local_path(const std::filesystem::path& path, HubFiles files);

}  // namespace spantrain::inline checkpoints
