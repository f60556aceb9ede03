#include "data/bpe/learner.h"

#include <algorithm>
#include <optional>
#include <queue>
#include <utility>

#include "core/text.h"

namespace spantrain::inline data {
namespace {

Index room_of_piece(std::string_view piece) { return std::ssize(piece) + 16; }

struct Word {
  std::vector<TokenId> tokens;
  Index count = 0;
};

// How often each pair of neighbours occurs in a set of words, kept true while pairs merge.
class PairCounts {
 public:
  explicit PairCounts(std::vector<Word> words) : words_(std::move(words)) {
    for (Index word = 0; word < std::ssize(words_); ++word) {
      const auto& tokens = words_[word].tokens;
      for (std::size_t at = 1; at < tokens.size(); ++at) count(tokens[at - 1], tokens[at], word, +1);
    }
  }

  // The result's `merged` is for the caller to fill in.
  std::optional<Merge> most_frequent() {
    for (const std::uint64_t pair : std::exchange(new_pairs_, {})) queue_.emplace(pairs_[pair].count, ~pair);
    while (!queue_.empty()) {
      const Index queued = queue_.top().first;
      const std::uint64_t pair = ~queue_.top().second;
      queue_.pop();
      const Index now = pairs_[pair].count;
      if (now == 0) continue;
      if (now == queued) return Merge{static_cast<TokenId>(pair >> 32), static_cast<TokenId>(pair)};
      queue_.emplace(now, ~pair);
    }
    return std::nullopt;
  }

  void apply(Merge merge) {
    for (const Index word : std::exchange(pairs_[pair_key(merge.left, merge.right)].words, {})) apply(merge, word);
  }

 private:
  struct Pair {
    Index count = 0;
    std::vector<Index> words;  // that have held it
  };

  void count(TokenId left, TokenId right, Index word, Index sign) {
    Pair& pair = pairs_[pair_key(left, right)];
    pair.count += sign * words_[word].count;
    if (sign < 0) return;
    if (pair.words.empty()) new_pairs_.push_back(pair_key(left, right));
    if (pair.words.empty() || pair.words.back() != word) pair.words.push_back(word);
  }

  void apply(Merge merge, Index word) {
    std::vector<TokenId>& tokens = words_[word].tokens;
    std::size_t kept = 0;
    for (std::size_t at = 0; at < tokens.size(); ++at, ++kept) {
      if (at + 1 == tokens.size() || tokens[at] != merge.left || tokens[at + 1] != merge.right) {
        tokens[kept] = tokens[at];
        continue;
      }
      count(merge.left, merge.right, word, -1);
      if (kept > 0) {
        count(tokens[kept - 1], merge.left, word, -1);
        count(tokens[kept - 1], merge.merged, word, +1);
      }
      if (++at + 1 < tokens.size()) {
        count(merge.right, tokens[at + 1], word, -1);
        count(merge.merged, tokens[at + 1], word, +1);
      }
      tokens[kept] = merge.merged;
    }
    tokens.resize(kept);
  }

  std::vector<Word> words_;
  std::unordered_map<std::uint64_t, Pair> pairs_;
  std::vector<std::uint64_t> new_pairs_;
  // (count when queued, ~pair). After the merge that makes a pair, its count only falls.
  std::priority_queue<std::pair<Index, std::uint64_t>> queue_;
};

}  // namespace

BpeLearner::BpeLearner(std::vector<AddedToken> added) : added_(std::move(added)) {
  TokenId id = 0;
  for (AddedToken& token : added_) token.id = id++;
}

void BpeLearner::read(std::string_view text, Index copies) {
  for (const AddedToken& token : added_) {
    if (text.find(token.text) == std::string_view::npos) continue;
    for (const std::string_view part : split(text, token.text)) read(part, copies);
    return;
  }
  splitter_.for_each_piece(text, [&](std::string_view piece) {
    count(std::string(piece), copies);
    if (room_taken_ > kRoom) keep_at_most(kRoom / 2);
  });
}

void BpeLearner::read(const BpeLearner& other, Index copies) {
  const Index total = pieces_read_ + other.pieces_read_ * copies;  // with those that it has forgotten
  for (const auto& [piece, times] : other.counts_) count(piece, times * copies);
  pieces_read_ = total;
  keep_at_most(kRoom);
}

void BpeLearner::count(std::string piece, Index copies) {
  const auto [entry, is_new] = counts_.try_emplace(std::move(piece), 0);
  entry->second += copies;
  pieces_read_ += copies;
  if (is_new) room_taken_ += room_of_piece(entry->first);
}

void BpeLearner::keep_at_most(Index room) {
  if (room_taken_ <= room) return;
  // Among equally rare pieces the longer go first, and the result does not depend on the table's order.
  std::vector<std::pair<std::pair<Index, Index>, const std::string*>> ranked;
  ranked.reserve(counts_.size());
  for (const auto& [piece, times] : counts_) ranked.push_back({{times, -std::ssize(piece)}, &piece});
  std::sort(ranked.begin(), ranked.end(), [](const auto& a, const auto& b) {
    return a.first != b.first ? a.first < b.first : *a.second < *b.second;
  });
  for (auto rarest = ranked.begin(); room_taken_ > room; ++rarest) {
    room_taken_ -= room_of_piece(*rarest->second);
    counts_.erase(counts_.find(*rarest->second));
  }
  counts_.rehash(0);
}

Vocabulary BpeLearner::learn(Index size) const {
  const auto first_byte = static_cast<TokenId>(added_.size());
  require(size >= first_byte + 256, "a vocab_size of {} is too small to train a tokenizer: the least is {}", size,
          first_byte + 256);
  Vocabulary vocabulary;
  vocabulary.added = added_;
  vocabulary.split_patterns = {std::string(kTekkenPattern)};
  vocabulary.ignore_merges = true;
  auto& entries = vocabulary.entries;
  for (int byte = 0; byte < 256; ++byte)
    entries.push_back({std::string(1, static_cast<char>(byte)), first_byte + byte});

  std::vector<Word> words;
  for (const auto& [piece, times] : counts_) {
    words.push_back({{}, times});
    for (const char byte : piece) words.back().tokens.push_back(first_byte + static_cast<unsigned char>(byte));
  }
  PairCounts pairs(std::move(words));
  while (entries.back().id + 1 < size) {
    std::optional<Merge> merge = pairs.most_frequent();
    if (!merge) break;
    merge->merged = entries.back().id + 1;
    entries.push_back(
        {entries[merge->left - first_byte].bytes + entries[merge->right - first_byte].bytes, merge->merged});
    vocabulary.merges.push_back(*merge);
    pairs.apply(*merge);
  }
  return vocabulary;
}

}  // namespace spantrain::inline data
