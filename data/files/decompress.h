// gzip and zstd.
#pragma once

#include <functional>
#include <string_view>

namespace spantrain::inline data {

// By the signature at the start of the bytes.
bool is_compressed(std::string_view bytes);
// Hands over the content piece by piece, also of several streams that were joined. Damage is an InputError.
void decompress(std::string_view bytes, const std::function<void(std::string_view piece)>& take);

}  // namespace spantrain::inline data
