// The adjectives and nouns that needle keys, such as tidy-owl, are made of.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace spantrain::inline data {

// Sorted, without repeats, and not empty.
struct KeyWords {
  std::vector<std::string> adjectives;
  std::vector<std::string> nouns;
};

// A file has one word a line. An empty path stands for WordNet's common words.
KeyWords read_key_words(const std::filesystem::path& adjectives, const std::filesystem::path& nouns);

}  // namespace spantrain::inline data
