// The version of the rules that turn files into tokens. A run keeps the one that it began with.
#pragma once

#include <cstdint>

namespace spantrain::inline data {

enum class DataVersion : std::uint8_t {
  // Reads tokenizer.json alone, trusts its ids for added tokens, and puts in no begin token. Of a row's further fields
  // it knows only "reasoning_content" and "weight". `nemotron` is always the built-in template.
  first = 1,
  current = 2,
};

}  // namespace spantrain::inline data
