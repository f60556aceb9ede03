// Encodes a text that is written partly as text and partly as tokens, without encoding those again.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "data/tokenizer.h"

namespace spantrain::inline data {

// It rests on one property of split patterns: a space after anything but white space starts a new piece, whatever
// lies to either side. So of a run of tokens only the first and the last word can be encoded in another way here.
class Splicer {
 public:
  Splicer(const Tokenizer& tokenizer, Index capacity);

  void write(std::string_view text) { pending_ += text; }
  void write(std::span<const Index> tokens);
  // Writes the text of `tokens` without the white space at its ends.
  void write_trimmed(std::span<const Index> tokens);
  // How many tokens there are so far. Only where a word is about to start with a space, or a line with a letter.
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
