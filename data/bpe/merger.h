// Turns one piece of text into tokens by applying the merges in their order.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>
#include <vector>

#include "core/index.h"
#include "data/bpe/vocabulary.h"

namespace spantrain::inline data {

class Merger {
 public:
  explicit Merger(const Vocabulary& vocabulary);

  // Takes time n log n in the size of the piece.
  void encode(std::string_view piece, std::vector<Index>& append_to) const;

 private:
  struct Slot {
    std::uint64_t pair = 0;
    std::int32_t rank = -1;  // -1 in a free slot
    TokenId merged = 0;
  };
  // The slot that holds this pair, or the free one where it would go.
  std::size_t slot_of(std::uint64_t pair) const;
  TokenId byte_token(char byte) const;

  std::array<TokenId, 256> byte_tokens_{};
  // Rare bytes that the vocab lacks, as SmolLM2's lacks some controls. The tokenizers library leaves them out too.
  std::array<bool, 256> is_dropped_{};
  std::vector<Slot> slots_;  // a hash table with linear probing, of a power of two
};

}  // namespace spantrain::inline data
