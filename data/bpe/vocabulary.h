// What a tokenizer.json says, with tokens as plain bytes.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace spantrain {

using TokenId = std::int32_t;

struct VocabularyEntry {
  std::string bytes;
  TokenId id = 0;
};

struct AddedToken {
  std::string text;
  TokenId id = 0;
  bool special = true;
  bool normalized = false;  // such tokens are looked for in what the others leave
};

struct Merge {
  TokenId left = 0;
  TokenId right = 0;
  TokenId merged = 0;
};

struct Vocabulary {
  std::vector<VocabularyEntry> entries;
  std::vector<Merge> merges;  // earlier ones apply first
  std::vector<AddedToken> added;
  std::vector<std::string> split_patterns;  // each cuts the pieces of the one before
  bool ignore_merges = false;               // a piece that is an entry is taken whole
};

constexpr std::uint64_t pair_key(TokenId left, TokenId right) {
  return static_cast<std::uint64_t>(left) << 32 | static_cast<std::uint32_t>(right);
}

// Anything but a byte-level BPE that we can follow exactly is an InputError.
Vocabulary parse_tokenizer_json(std::string_view json);
std::string format_tokenizer_json(const Vocabulary& vocabulary);

}  // namespace spantrain
