// Maps byte offsets in a text to token indices.
#pragma once

#include <span>
#include <string_view>
#include <vector>

#include "data/tokenizer.h"

namespace spantrain::inline data {

// It points to its arguments, and must not outlive them.
class TokenOffsets {
 public:
  // `tokens` are those of `text`.
  TokenOffsets(const Tokenizer& tokenizer, std::string_view text, std::span<const Index> tokens);

  // The tokens that hold any of these bytes. For an empty range, the token that straddles that offset, if any.
  Range holding(Range bytes) const { return {at(bytes.begin).begin, at(bytes.end).end}; }

 private:
  Range at(Index byte) const;

  const Tokenizer& tokenizer_;
  std::string_view text_;
  std::span<const Index> tokens_;
  std::vector<Index> starts_;  // of each token, then the text's end; empty if the tokens do not spell the text
};

}  // namespace spantrain::inline data
