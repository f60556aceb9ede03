#include "data/token_offsets.h"

#include <algorithm>

namespace spantrain::inline data {

TokenOffsets::TokenOffsets(const Tokenizer& tokenizer, std::string_view text, std::span<const Index> tokens)
    : tokenizer_(tokenizer), text_(text), tokens_(tokens), starts_{0} {
  for (const Index token : tokens) {
    const std::string_view bytes = tokenizer.bytes_of(token);
    if (!text.substr(starts_.back()).starts_with(bytes)) break;
    starts_.push_back(starts_.back() + std::ssize(bytes));
  }
  if (starts_.size() <= tokens.size() || starts_.back() != std::ssize(text)) starts_.clear();
}

Range TokenOffsets::at(Index byte) const {
  if (!starts_.empty()) {
    const auto next = std::ranges::lower_bound(starts_, byte);
    return {next - starts_.begin() - (*next == byte ? 0 : 1), next - starts_.begin()};
  }
  // The tokenizer has changed the text, as a normalizer may. So the text up to this place is encoded by itself.
  const std::vector<Index> before = tokenizer_.encode(text_.substr(0, byte));
  const Index shared = std::ranges::mismatch(before, tokens_).in1 - before.begin();
  return {shared, std::min(shared + (shared < std::ssize(before) ? 1 : 0), std::ssize(tokens_))};
}

}  // namespace spantrain::inline data
