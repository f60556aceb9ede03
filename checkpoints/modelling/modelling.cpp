#include "checkpoints/modelling/modelling.h"

#include "core/error.h"

namespace spantrain::inline checkpoints {

std::string modelling_module(const std::string& family) { return fmt::format("modeling_{}_superlinear", family); }

std::map<std::string, std::string> modelling_files(const std::string& family) {
  const std::string own = modelling_module(family) + ".py";
  std::map<std::string, std::string> files = all_modelling_files();
  ensure(files.contains(own), "the family {} has no modelling file, {}", family, own);
  std::erase_if(files,
                [&](const auto& file) { return file.first != own && !file.first.starts_with("modeling_superlinear"); });
  return files;
}

}  // namespace spantrain::inline checkpoints
