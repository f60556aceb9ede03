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

// Loads a model in the precision of its run, unless `sets` gives another. A Hugging Face folder is loaded in fp32 if
// that fits in memory, and otherwise in bf16.
OpenedModel open_model(const std::filesystem::path& path, Device device, std::span<const std::string> sets,
                       Use use = Use::inference);

// Collective. Like open_model(), for inference on all ranks. By default each rank holds the whole model, if every rank
// has room for it; `sharding` overrides that. A bf16 model is not sharded in order to widen it to fp32.
OpenedModel open_model_on_ranks(const std::filesystem::path& path, Device device, std::span<const std::string> sets,
                                std::optional<Sharding> sharding = {});

}  // namespace spantrain::inline inference
