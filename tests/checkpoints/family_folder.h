// A folder with a tiny model of one family, for a test to alter and then read.
#pragma once

#include <algorithm>

#include "checkpoints/config_json.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/safetensors.h"
#include "core/files.h"
#include "tests/checkpoints/tiny_families.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/support/files.h"

namespace spantrain::testing {

struct FamilyFolder {
  explicit FamilyFolder(const std::string& family = "llama") : config(tiny_family_config(family)) {}

  StoredTensor& tensor(const std::string& name) {
    const auto found = std::ranges::find(tensors, name, &StoredTensor::name);
    ensure(found != tensors.end(), "the model has no {}", name);
    return *found;
  }

  StoredModel publish_and_read() const {
    write_file(source / "config.json", config.dump());
    write_safetensors(source / kWeightsFile, tensors);
    return read_hugging_face(source);
  }

  nlohmann::json config;
  std::unique_ptr<Model> model = tiny_model(parse_config(config.dump(), "config.json"));
  std::vector<StoredTensor> tensors = stored_from(*model, {}).weights;
  ScratchFolder scratch;
  std::filesystem::path source = scratch / "source";
  std::filesystem::path out = scratch / "out";
};

}  // namespace spantrain::testing
