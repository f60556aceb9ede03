// Recognises files that are not what was expected, such as a Git LFS pointer, a web page or an archive. Each function
// takes a file's first bytes, and returns what the file is and what to do, worded to follow "FILE is ".
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace spantrain::inline core {

// Recognises a Git LFS pointer, and binary formats by their signatures.
std::optional<std::string> in_place_of_text(std::string_view start);
// Also recognises what a failed download leaves: an empty file, zeros, or a web page.
std::optional<std::string> in_place_of_download(std::string_view start);

}  // namespace spantrain::inline core
