// Remembers the tokens of short pieces, since text is mostly words that came before.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <string_view>
#include <vector>

#include "core/index.h"
#include "data/bpe/vocabulary.h"

namespace spantrain::inline data {

// Each thread has one table for all caches, so there are no locks. A new piece takes the place of an old one.
class PieceCache {
 public:
  // On a miss, `encode_afresh` appends the piece's tokens to `tokens`.
  template <class EncodeAfresh>
  void encode(std::string_view piece, std::vector<Index>& tokens, EncodeAfresh encode_afresh) const {
    if (piece.size() > kMostBytes) return encode_afresh();
    Entry& entry = entry_for(piece);
    if (entry.owner == owner_ && std::string_view(entry.bytes.data(), entry.byte_count) == piece) {
      for (int at = 0; at < entry.token_count; ++at) tokens.push_back(entry.tokens[at]);
      return;
    }
    const std::size_t first = tokens.size();
    encode_afresh();
    if (tokens.size() - first > kMostTokens) return;
    entry.owner = owner_;
    entry.byte_count = static_cast<std::uint8_t>(piece.copy(entry.bytes.data(), kMostBytes));
    entry.token_count = static_cast<std::uint8_t>(tokens.size() - first);
    for (int at = 0; at < entry.token_count; ++at) entry.tokens[at] = static_cast<TokenId>(tokens[first + at]);
  }

 private:
  static constexpr std::size_t kMostBytes = 18;
  static constexpr std::size_t kMostTokens = 9;
  static constexpr int kTableBits = 15;

  struct alignas(64) Entry {
    std::uint64_t owner = 0;
    std::array<TokenId, kMostTokens> tokens{};
    std::array<char, kMostBytes> bytes{};
    std::uint8_t byte_count = 0;
    std::uint8_t token_count = 0;
  };

  static Entry& entry_for(std::string_view piece) {
    thread_local std::vector<Entry> table(std::size_t{1} << kTableBits);
    std::uint64_t hash = 0;
    for (const char byte : piece) hash = (hash + static_cast<unsigned char>(byte)) * 0x9e3779b97f4a7c15ULL;
    return table[hash >> (64 - kTableBits)];
  }

  static inline std::atomic<std::uint64_t> owners_ = 0;
  std::uint64_t owner_ = ++owners_;
};

}  // namespace spantrain::inline data
