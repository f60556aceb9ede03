// Random choices that several tasks make.
#pragma once

#include <set>
#include <string>
#include <utility>
#include <vector>

#include "core/random.h"

namespace spantrain::inline data {

// Unlike std::shuffle, it gives the same order with every standard library.
template <class Item>
void shuffle_items(std::vector<Item>& items, Random& random) {
  for (Index at = 1; at < std::ssize(items); ++at) std::swap(items[at], items[random.below(at + 1)]);
}

// So many different words, each of `size` random letters from `first`, which is 'a' or 'A', on.
inline std::vector<std::string> draw_made_up_words(Random& random, Index count, Index size, char first = 'a') {
  std::vector<std::string> words;
  for (std::set<std::string> seen; std::ssize(words) < count;) {
    std::string word(size, first);
    for (char& letter : word) letter = static_cast<char>(first + random.below(26));
    if (seen.insert(word).second) words.push_back(word);
  }
  return words;
}

}  // namespace spantrain::inline data
