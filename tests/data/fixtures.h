// A small haystack, word lists and a tokenizer trained on them.
#pragma once

#include <string>

#include "core/random.h"
#include "core/text.h"
#include "data/training_data.h"
#include "tests/support/files.h"

namespace spantrain::testing {

// Sentences that start with "Item" and a number, and hold every sort of word that could upset splicing.
inline std::string awkward_prose(Index sentences) {
  const std::string_view words[] = {"the",  "river", "turns", "north,", "/usr/lib", "(1984)",     "naïve",  "\"said\"",
                                    "it's", "--",    "中文",  "<s>",    "3.14",     "HTTPServer", "\u2003", "mill"};
  Random random(1, "prose");
  std::string text;
  for (Index sentence = 0; sentence < sentences; ++sentence) {
    text += "Item " + std::to_string(sentence);
    for (Index word = 3 + random.below(12); word > 0; --word)
      text.append(" ").append(words[random.below(std::ssize(words))]);
    text += sentence % 5 == 0 ? ".\n\n" : ".  ";
  }
  return text;
}

struct NeedleFixture {
  ScratchFolder folder;
  DataSettings settings = {
      .haystack = folder.write("prose.txt", awkward_prose(1000)),
      .adjectives = folder.write("adjectives.txt", "tidy\r\nwet \r\n\r\nad hoc\r\nblue-eyed\r\nodd\r\nquixotic\r\n"),
      .nouns = folder.write("nouns.txt", "lantern\nCD\ncrème brûlée\nfig\nsister-in-law\nowl\nxylophonists\n")};
  Tokenizer tokenizer = train_tokenizer(settings, 430);

  DataSettings with_task(const std::string& task) const {
    DataSettings one = settings;
    one.tasks = {{task}};
    return one;
  }
};

inline const NeedleFixture& needle_fixture() {
  static const NeedleFixture fixture;
  return fixture;
}

// The sample's text, with what carries loss in square brackets.
inline std::string marked(const Tokenizer& tokenizer, const TrainingSample& sample) {
  std::vector<bool> learnt(sample.tokens.size());
  for (const SupervisedToken& token : sample.supervised) learnt.at(token.position) = true;
  std::string text;
  for (std::size_t at = 0; at < learnt.size(); ++at) {
    const std::string bytes(tokenizer.bytes_of(sample.tokens[at]));
    text += learnt[at] ? "[" + bytes + "]" : bytes;
  }
  return replace_all(text, "][", "");
}

}  // namespace spantrain::testing
