#include "data/needles/haystack.h"

#include <algorithm>
#include <cmath>
#include <string>
#include <utility>

#include "core/text.h"

namespace spantrain::inline data {
namespace {

// A needle moves by at most one part in this many of the haystack to get between two sentences.
constexpr Index kReachDivisor = 10;

// Full stops after initials and titles end no sentence, nor does one that a small letter follows.
bool sentence_ends(std::string_view word, std::string_view next) {
  constexpr std::string_view kTitles[] = {"Mr.", "Mrs.", "Ms.", "Dr.", "St.", "vs.", "e.g.", "i.e."};
  word = word.substr(0, word.find_last_not_of("\"')]") + 1);
  if (word.empty() || std::string_view(".?!").find(word.back()) == std::string_view::npos) return false;
  const bool initial = word.size() == 2 && word[0] >= 'A' && word[0] <= 'Z';
  const bool goes_on = next[0] >= 'a' && next[0] <= 'z';
  return !initial && !goes_on && std::ranges::find(kTitles, word) == std::end(kTitles);
}

}  // namespace

Haystack Haystack::of_prose(const Tokenizer& tokenizer, std::string_view words) {
  Haystack haystack;
  haystack.separator_ = " ";
  const auto all = split(words, " ");
  std::string spaced;
  std::string_view previous = all.back();
  for (const std::string_view word : all) {
    haystack.starts_.push_back(std::ssize(haystack.tokens_));
    haystack.starts_sentence_.push_back(sentence_ends(std::exchange(previous, word), word));
    tokenizer.encode(spaced.assign(" ").append(word), haystack.tokens_);
  }
  haystack.starts_.push_back(std::ssize(haystack.tokens_));
  return haystack;
}

Haystack Haystack::of_lines(std::vector<Index> tokens, std::vector<Index> starts) {
  Haystack haystack;
  haystack.separator_ = "\n";
  haystack.tokens_ = std::move(tokens);
  haystack.starts_ = std::move(starts);
  haystack.starts_sentence_.assign(haystack.size(), true);
  return haystack;
}

Range Haystack::fit(Index first, Index room) const {
  const Index end = first_token(first) + std::max<Index>(room, 0);
  const Index in_last_round = std::ranges::upper_bound(starts_, end % starts_.back()) - starts_.begin() - 1;
  return {first, end / starts_.back() * size() + in_last_round};
}

Index Haystack::place(Range units, double depth) const {
  const Index begin = first_token(units.begin);
  const double offset = std::clamp(depth, 0.0, 1.0) * static_cast<double>(first_token(units.end) - begin);
  Index wanted = fit(units.begin, static_cast<Index>(offset)).end;
  if (2 * (offset + static_cast<double>(begin)) > static_cast<double>(first_token(wanted) + first_token(wanted + 1)))
    ++wanted;
  if (wanted == units.begin || wanted == units.end) return wanted;
  for (Index distance = 0; distance <= units.size() / kReachDivisor; ++distance) {
    for (const Index unit : {wanted - distance, wanted + distance}) {
      if (unit >= units.begin && unit <= units.end && starts_sentence_[unit % size()]) return unit;
    }
  }
  return wanted;
}

void Haystack::write(Splicer& text, Range units) const {
  for (Index unit = units.begin; unit < units.end;) {
    if (unit > units.begin) text.write(separator_);
    const Index first = unit % size();
    const Index count = std::min(units.end - unit, size() - first);
    text.write_trimmed(std::span(tokens_).subspan(starts_[first], starts_[first + count] - starts_[first]));
    unit += count;
  }
}

}  // namespace spantrain::inline data
