// What turns up in a file's place: a Git LFS pointer, a web page, an archive. Each function is given the start of a
// file, and returns what it is and what to do, worded to follow "FILE is ".
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace spantrain::inline core {

// A pointer, or a binary format that is known by its signature.
std::optional<std::string> in_place_of_text(std::string_view start);
// Those, and what a failed download leaves: nothing, zeros, or a web page.
std::optional<std::string> in_place_of_download(std::string_view start);

}  // namespace spantrain::inline core
