// The environment variables of huggingface_hub that we follow, with the meanings that they have there.
#pragma once

#include <filesystem>
#include <string>

#include "core/index.h"

namespace spantrain::inline checkpoints {

struct HubEnvironment {
  std::filesystem::path cache;
  std::string endpoint;  // without a slash at its end
  std::string token;     // empty for none; never to be printed or stored
  bool offline = false;
  Index timeout = 0;               // seconds that a server may stay silent
  std::string certificates;        // a file; empty for the system's
  std::string certificate_folder;  // likewise
};

HubEnvironment read_hub_environment();

}  // namespace spantrain::inline checkpoints
