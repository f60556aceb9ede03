// The version of the rules that turn files into tokens. A run keeps the one that it began with.
#pragma once

#include <cstdint>

namespace spantrain::inline data {

enum class DataVersion : std::uint8_t {
  // Version 1 reads only tokenizer.json, trusts its ids for added tokens, and inserts no begin token. The only optional
  // row fields that it reads are "reasoning_content" and "weight". `nemotron` always means the built-in template.
  first = 1,
  current = 2,
};

}  // namespace spantrain::inline data
