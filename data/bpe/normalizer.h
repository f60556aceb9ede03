// What a tokenizer does to text before it splits it.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

namespace spantrain::inline data {

struct NormalizerStep {
  enum class Kind : std::uint8_t { nfc, nfd, nfkc, nfkd, lowercase, strip_accents, strip_left, strip_right, replace };

  Kind kind = Kind::nfc;
  std::string from = {};  // of `replace`, and not empty
  std::string to = {};
};

std::string normalize(std::string_view text, std::span<const NormalizerStep> steps);

// These remove all that Unicode calls white space.
std::string_view strip_left(std::string_view text);
std::string_view strip_right(std::string_view text);

}  // namespace spantrain::inline data
