// The default prose and key words are files of Debian's packages.
#pragma once

#include <filesystem>
#include <string>
#include <string_view>

#include "core/text.h"

namespace spantrain::inline data {

// `setting` is what the user may give in place of the default.
inline std::string read_packaged(const std::filesystem::path& file, std::string_view package,
                                 std::string_view setting) {
  std::error_code ignored;
  require(std::filesystem::exists(file, ignored),
          "{} is missing; install Debian's package {} (apt-get install {}), or give your own {}", file.string(),
          package, package, setting);
  return read_text(file);
}

}  // namespace spantrain::inline data
