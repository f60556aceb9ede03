// The prose and key words of needle tasks, each read and tokenized once, when a task first needs it.
#pragma once

#include <filesystem>
#include <map>
#include <memory>
#include <utility>

#include "data/needles/haystack.h"
#include "data/needles/key_words.h"
#include "data/prose.h"
#include "data/settings.h"
#include "data/tokenizer.h"

namespace spantrain::inline data {

class Ingredients {
 public:
  Ingredients(Tokenizer tokenizer, ProsePart part) : tokenizer_(std::move(tokenizer)), part_(part) {}

  const Tokenizer& tokenizer() const { return tokenizer_; }

  std::shared_ptr<const Haystack> essay(const DataSettings& settings) {
    auto& known = essays_[settings.haystack];
    if (!known)
      known = std::make_shared<Haystack>(
          Haystack::of_prose(tokenizer_, read_prose(settings.haystack, part_, settings.version)));
    return known;
  }

  std::shared_ptr<const KeyWords> key_words(const DataSettings& settings) {
    auto& known = key_words_[{settings.adjectives, settings.nouns}];
    if (!known) known = std::make_shared<KeyWords>(read_key_words(settings.adjectives, settings.nouns));
    return known;
  }

 private:
  Tokenizer tokenizer_;
  ProsePart part_;
  std::map<std::filesystem::path, std::shared_ptr<const Haystack>> essays_;
  std::map<std::pair<std::filesystem::path, std::filesystem::path>, std::shared_ptr<const KeyWords>> key_words_;
};

}  // namespace spantrain::inline data
