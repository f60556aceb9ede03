// Finds a token's id by its text. Loading a large vocabulary asks a million times, so this is one flat table.
#pragma once

#include <bit>
#include <cstdint>
#include <functional>
#include <optional>
#include <string_view>
#include <vector>

#include "data/bpe/vocabulary.h"

namespace spantrain::inline data {

// It points to the texts that it is given, and must not outlive them.
class TokenTable {
 public:
  explicit TokenTable(std::size_t most_tokens) : slots_(std::bit_ceil(most_tokens + most_tokens / 2 + 1)) {}

  void set(std::string_view text, TokenId id) {
    slots_[slot_of(text)] = {text.data(), static_cast<std::uint32_t>(text.size()), id};
  }

  std::optional<TokenId> find(std::string_view text) const {
    const TokenId id = slots_[slot_of(text)].id;
    return id < 0 ? std::nullopt : std::optional(id);
  }

 private:
  struct Slot {
    const char* text = nullptr;
    std::uint32_t size = 0;
    TokenId id = -1;  // -1 in a free slot
  };

  // The slot that holds this text, or the free one where it would go.
  std::size_t slot_of(std::string_view text) const {
    const std::size_t mask = slots_.size() - 1;
    std::size_t at = std::hash<std::string_view>()(text) & mask;
    while (slots_[at].id >= 0 && std::string_view(slots_[at].text, slots_[at].size) != text) at = (at + 1) & mask;
    return at;
  }

  std::vector<Slot> slots_;
};

}  // namespace spantrain::inline data
