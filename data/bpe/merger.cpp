#include "data/bpe/merger.h"

#include <algorithm>
#include <bit>

namespace spantrain::inline data {
namespace {

constexpr TokenId kNoToken = -1;

// A link of the list that a piece is while it merges. One that was merged into its left neighbour has kNoToken.
struct Symbol {
  TokenId token;
  Index previous;
  Index next;
};

struct Candidate {
  std::int32_t rank;
  Index left;

  // A heap's top is then the lowest rank, and the leftmost of those.
  bool operator<(const Candidate& other) const { return rank != other.rank ? rank > other.rank : left > other.left; }
};

}  // namespace

Merger::Merger(const Vocabulary& vocabulary) : slots_(std::bit_ceil(2 * vocabulary.merges.size() + 1)) {
  byte_tokens_.fill(kNoToken);
  for (const auto& [bytes, id] : vocabulary.entries) {
    if (bytes.size() == 1) byte_tokens_[static_cast<unsigned char>(bytes[0])] = id;
  }
  for (int byte = 0; byte < 256; ++byte) {
    const bool is_common = (byte >= ' ' && byte <= '~') || byte == '\n';
    is_dropped_[byte] = byte_tokens_[byte] == kNoToken && !is_common && !vocabulary.has_unknown_token;
  }
  std::int32_t rank = 0;
  for (const Merge& merge : vocabulary.merges) {
    const std::uint64_t pair = pair_key(merge.left, merge.right);
    slots_[slot_of(pair)] = {pair, rank++, merge.merged};
  }
}

std::size_t Merger::slot_of(std::uint64_t pair) const {
  const std::size_t mask = slots_.size() - 1;
  std::size_t at = (pair * 0x9e3779b97f4a7c15ULL >> 36) & mask;
  while (slots_[at].rank >= 0 && slots_[at].pair != pair) at = (at + 1) & mask;
  return at;
}

TokenId Merger::byte_token(char byte) const {
  const auto value = static_cast<unsigned char>(byte);
  if (byte_tokens_[value] == kNoToken) throw InputError("the tokenizer has no token for the byte 0x{:02X}", value);
  return byte_tokens_[value];
}

void Merger::encode(std::string_view piece, std::vector<Index>& append_to) const {
  const auto is_kept = [this](char byte) { return !is_dropped_[static_cast<unsigned char>(byte)]; };
  if (piece.size() == 1 && is_kept(piece[0])) return append_to.push_back(byte_token(piece[0]));
  thread_local std::vector<Symbol> symbols;
  thread_local std::vector<Candidate> heap;
  symbols.clear();
  for (const char byte : piece) {
    if (is_kept(byte)) symbols.push_back({byte_token(byte), std::ssize(symbols) - 1, std::ssize(symbols) + 1});
  }
  const Index size = std::ssize(symbols);

  const auto merge_at = [&](Index left) -> Slot {
    if (left < 0 || symbols[left].next == size || symbols[left].token == kNoToken) return {};
    return slots_[slot_of(pair_key(symbols[left].token, symbols[symbols[left].next].token))];
  };
  const auto propose = [&](Index left) {
    const Slot merge = merge_at(left);
    if (merge.rank < 0) return;
    heap.push_back({merge.rank, left});
    std::push_heap(heap.begin(), heap.end());
  };

  for (Index left = 0; left < size; ++left) propose(left);
  while (!heap.empty()) {
    const auto [rank, left] = heap.front();
    std::pop_heap(heap.begin(), heap.end());
    heap.pop_back();
    const Slot merge = merge_at(left);
    if (merge.rank != rank) continue;  // one of the two has merged with another since
    Symbol& right = symbols[symbols[left].next];
    symbols[left].token = merge.merged;
    symbols[left].next = right.next;
    if (right.next < size) symbols[right.next].previous = left;
    right.token = kNoToken;
    propose(symbols[left].previous);
    propose(left);
  }
  for (Index at = 0; at < size; at = symbols[at].next) append_to.push_back(symbols[at].token);
}

}  // namespace spantrain::inline data
