// Decompresses gzip and zstd data.
#pragma once

#include <functional>
#include <string_view>

namespace spantrain::inline data {

// Checks the magic number at the start of the bytes.
bool is_compressed(std::string_view bytes);
// Passes the content to `take` in pieces. Concatenated streams are supported. Damaged data is an InputError.
void decompress(std::string_view bytes, const std::function<void(std::string_view piece)>& take);

}  // namespace spantrain::inline data
