// Tokenized text to hide needles in.
#pragma once

#include <string_view>
#include <vector>

#include "data/needles/splicer.h"
#include "data/tokenizer.h"

namespace spantrain::inline data {

// A sequence of units, which are words or lines. It wraps around, so a unit's index may exceed size().
class Haystack {
 public:
  // `words` has one space between each two.
  static Haystack of_prose(const Tokenizer& tokenizer, std::string_view words);
  // Each line ends in a newline. `starts` has the first token of each, then the number of tokens.
  static Haystack of_lines(std::vector<Index> tokens, std::vector<Index> starts);

  Index size() const { return std::ssize(starts_) - 1; }
  std::string_view separator() const { return separator_; }

  // The most units from `first` on that take at most `room` tokens.
  Range fit(Index first, Index room) const;
  // The unit before which to insert a needle, at the fraction `depth` of the tokens of `units`. Except at the very
  // start or end, it moves to the nearest start of a sentence, if one is close.
  Index place(Range units, double depth) const;
  // Writes a separator between each two units, and none at the ends.
  void write(Splicer& text, Range units) const;

 private:
  Index first_token(Index unit) const { return unit / size() * starts_.back() + starts_[unit % size()]; }

  std::vector<Index> tokens_;
  std::vector<Index> starts_;
  std::vector<bool> starts_sentence_;
  std::string_view separator_;
};

}  // namespace spantrain::inline data
