// Joins strings and already tokenized text into one token sequence, without tokenizing the latter again.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "data/tokenizer.h"

namespace spantrain::inline data {

// This relies on a property of the pre-tokenizer's patterns: a space after a non-space always starts a new piece. So
// only the first and last word of a run of tokens can be tokenized differently in their new context.
class Splicer {
 public:
  Splicer(const Tokenizer& tokenizer, Index capacity);

  void write(std::string_view text) { pending_ += text; }
  void write(std::span<const Index> tokens);
  // Writes the text of `tokens` without the white space at its ends.
  void write_trimmed(std::span<const Index> tokens);
  // Returns the number of tokens so far. Call it only before a word that starts with a space, or a line that starts
  // with a letter.
  Index cut();
  std::vector<Index> finish();

 private:
  void write_as_text(std::span<const Index> tokens);

  const Tokenizer& tokenizer_;
  std::vector<Index> tokens_;
  std::string pending_;  // follows tokens_
};

// Whether tokens[at], at > 0, starts with a space that follows anything but white space.
bool starts_word(const Tokenizer& tokenizer, std::span<const Index> tokens, Index at);

}  // namespace spantrain::inline data
