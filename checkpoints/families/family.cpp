#include "checkpoints/families/family.h"

namespace spantrain::inline checkpoints {

std::span<const Family> families() {
  static const Family all[] = {nemotron_h_family(), llama_family(), smollm3_family(),
                               qwen2_family(),      qwen3_family(), granitemoehybrid_family(),
                               bamba_family()};
  return all;
}

const Family* find_family(std::string_view model_type) {
  for (const Family& family : families()) {
    if (model_type == family.model_type || model_type == family.superlinear_type()) return &family;
  }
  return nullptr;
}

const Family& family_of(const ModelConfig& config) {
  const Family* family = find_family(config.family);
  if (family == nullptr) throw Error("there is no model family called {}", config.family);
  return *family;
}

}  // namespace spantrain::inline checkpoints
