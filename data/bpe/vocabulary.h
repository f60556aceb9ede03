// What a tokenizer.json says, with tokens as plain bytes.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "data/bpe/normalizer.h"

namespace spantrain::inline data {

using TokenId = std::int32_t;

// Encoding tries each size of added token wherever one may start.
constexpr std::size_t kLongestAddedToken = 1024;

struct VocabularyEntry {
  std::string bytes;
  TokenId id = 0;
};

struct AddedToken {
  std::string text;
  TokenId id = 0;
  bool special = true;
  bool normalized = false;   // such tokens are looked for in what the others leave, once that is normalized
  bool single_word = false;  // not inside a word
  bool lstrip = false;       // it takes the white space before it
  bool rstrip = false;
  bool is_only_named = false;  // as by "eos_token": an earlier entry's flags hold
};

struct Merge {
  TokenId left = 0;
  TokenId right = 0;
  TokenId merged = 0;
};

struct Vocabulary {
  std::vector<VocabularyEntry> entries;
  std::vector<VocabularyEntry> unspelt_entries;  // added tokens that the vocab lists as plain text
  std::vector<Merge> merges;                     // earlier ones apply first
  std::vector<AddedToken> added;
  std::vector<TokenId> begin_tokens;  // what the post-processor puts before a text
  std::vector<NormalizerStep> normalizer;
  std::vector<std::string> split_patterns;  // each cuts the pieces of the one before
  bool ignore_merges = false;               // a piece that is an entry is taken whole
  bool has_unknown_token = false;
};

constexpr std::uint64_t pair_key(TokenId left, TokenId right) {
  return static_cast<std::uint64_t>(left) << 32 | static_cast<std::uint32_t>(right);
}

// Throws an InputError unless the file is a byte-level BPE that spantrain can reproduce exactly.
Vocabulary parse_tokenizer_json(std::string_view json);
std::string format_tokenizer_json(const Vocabulary& vocabulary);

}  // namespace spantrain::inline data
