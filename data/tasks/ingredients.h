// The prose, key words and questions of tasks, each read once, when a task first needs it.
#pragma once

#include <algorithm>
#include <filesystem>
#include <map>
#include <memory>
#include <utility>
#include <vector>

#include "data/needles/haystack.h"
#include "data/needles/key_words.h"
#include "data/prose.h"
#include "data/settings.h"
#include "data/tasks/qa_file.h"
#include "data/tokenizer.h"

namespace spantrain::inline data {

class Ingredients {
 public:
  // `part` is that of the prose. Outside training, a file of questions is read whole unless it is among `trained_qa`.
  Ingredients(Tokenizer tokenizer, ProsePart part, std::vector<std::filesystem::path> trained_qa = {})
      : tokenizer_(std::move(tokenizer)), part_(part), trained_qa_(std::move(trained_qa)) {}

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

  std::shared_ptr<const QaSet> questions(const std::filesystem::path& file) {
    const auto is_file = [&file](const std::filesystem::path& trained) {
      std::error_code absent;
      return trained == file || std::filesystem::equivalent(trained, file, absent);
    };
    const ProsePart evaluated = std::ranges::any_of(trained_qa_, is_file) ? ProsePart::held_out : ProsePart::whole;
    auto& known = questions_[file];
    if (!known) known = std::make_shared<QaSet>(read_qa_file(file, part_ == ProsePart::training ? part_ : evaluated));
    return known;
  }

 private:
  Tokenizer tokenizer_;
  ProsePart part_;
  std::vector<std::filesystem::path> trained_qa_;
  std::map<std::filesystem::path, std::shared_ptr<const QaSet>> questions_;
  std::map<std::filesystem::path, std::shared_ptr<const Haystack>> essays_;
  std::map<std::pair<std::filesystem::path, std::filesystem::path>, std::shared_ptr<const KeyWords>> key_words_;
};

}  // namespace spantrain::inline data
