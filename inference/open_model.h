// Chooses a model's precision and sharding, and loads its weights onto a device.
#pragma once

#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "inference/model_source.h"
#include "layers/model.h"

namespace spantrain::inline inference {

enum class Use : std::uint8_t {
  inference,  // adapters are merged, and there are no master copies
  gradients,  // held as training would hold it
};

struct OpenedModel : ModelSource {
  std::unique_ptr<Model> model;
};

// Unless `sets` says otherwise, in the precision of its run. A Hugging Face folder gets fp32 if that fits in memory.
OpenedModel open_model(const std::filesystem::path& path, Device device, std::span<const std::string> sets,
                       Use use = Use::inference);

// Collective: the same for inference by all ranks. Unless `sharding` says otherwise, each holds the whole model if all
// have room for that.
OpenedModel open_model_on_ranks(const std::filesystem::path& path, Device device, std::span<const std::string> sets,
                                std::optional<Sharding> sharding = {});

}  // namespace spantrain::inline inference
