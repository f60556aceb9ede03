// Tokens that are found whole in the text, before it is split.
#pragma once

#include <array>
#include <functional>
#include <map>
#include <set>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/index.h"
#include "data/bpe/vocabulary.h"

namespace spantrain::inline data {

// Joins `more` to the vocabulary's added tokens, and numbers all as the tokenizers library does, whatever their files
// say: a token that the vocab has takes its id there, and any other the next free one. One of `more` whose id would
// reach `most_ids` is left out.
void number_added_tokens(Vocabulary& vocabulary, std::span<const AddedToken> more, Index most_ids);

// Finds the leftmost token, and the longest that starts there.
class AddedTokenFinder {
 public:
  // Of the tokens that are looked for in normalized text, or of the others.
  AddedTokenFinder(const Vocabulary& vocabulary, bool normalized);

  // Appends the added tokens of `text` to `tokens`, and hands the text between them to `encode_rest`.
  void encode(std::string_view text, std::vector<Index>& tokens,
              const std::function<void(std::string_view)>& encode_rest) const;

 private:
  const AddedToken* longest_at(std::string_view rest, std::size_t& size) const;

  std::map<std::string, AddedToken, std::less<>> by_text_;
  std::set<std::size_t, std::greater<>> sizes_;
  std::array<bool, 256> first_bytes_{};
};

}  // namespace spantrain::inline data
