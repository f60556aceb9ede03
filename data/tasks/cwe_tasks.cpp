// RULER's common words extraction: ten words of a numbered list occur far more often than the others. A solved example
// comes first.
#include <algorithm>
#include <iterator>
#include <numeric>

#include "core/text.h"
#include "data/tasks/random_text.h"
#include "data/tasks/text_writer.h"

namespace spantrain::inline data {
namespace {

constexpr std::string_view kCweInstruction =
    "Below is a numbered list of words. In these words, some appear more often than others. Memorize the ones that "
    "appear most often.";
constexpr std::string_view kCweQuestion = "Question: What are the 10 most common words in the above list?";
constexpr std::string_view kCwePrefix = " Answer: The top 10 words that appear most often in the list are:";
constexpr Index kCommonWords = 10;
constexpr Index kTokensPerEntry = 7;  // roughly

struct WordListShape {
  Index common_repeats;
  Index other_repeats;
  Index other_words;
};

struct CweForm {
  WordListShape example;
  WordListShape list;  // at its shortest
};

// RULER changes from the one to the other at this length.
constexpr Index kLongCweFrom = 4096;
constexpr CweForm kShortCwe{{3, 1, 10}, {6, 1, 10}};
constexpr CweForm kLongCwe{{10, 3, 30}, {30, 3, 1}};

// Different words of the vocabulary, and made-up ones once that is used up.
std::vector<std::string> draw_listed_words(Random& random, std::span<const std::string> vocabulary, Index count) {
  const Index known = std::ssize(vocabulary);
  std::vector<Index> order(known);
  std::iota(order.begin(), order.end(), 0);
  std::vector<std::string> words;
  for (Index at = 0; at < std::min(count, known); ++at) {
    std::swap(order[at], order[at + random.below(known - at)]);
    words.push_back(vocabulary[order[at]]);
  }
  std::ranges::move(draw_made_up_words(random, count - known, 8), std::back_inserter(words));
  return words;
}

// The answer has the common words in the order in which they first occur.
Draft write_word_list(Random& random, std::span<const std::string> vocabulary, const WordListShape& shape) {
  const std::vector<std::string> words = draw_listed_words(random, vocabulary, kCommonWords + shape.other_words);
  std::vector<Index> entries;
  for (Index word = 0; word < std::ssize(words); ++word)
    entries.insert(entries.end(), word < kCommonWords ? shape.common_repeats : shape.other_repeats, word);
  shuffle_items(entries, random);

  Draft draft{std::string(kCweInstruction), std::string(kCwePrefix), {}};
  for (Index number = 0; number < std::ssize(entries); ++number) {
    const std::string& word = words[entries[number]];
    draft.prompt += fmt::format("{}{}. {}", number == 0 ? '\n' : ' ', number + 1, word);
    if (entries[number] >= kCommonWords || std::ranges::count(draft.values, word) > 0) continue;
    draft.values.push_back(word);
    draft.separators.push_back(fmt::format(" {}. ", draft.values.size()));
  }
  draft.prompt.append("\n").append(kCweQuestion);
  return draft;
}

Draft write_cwe(Random random, std::span<const std::string> vocabulary, CweForm form, Index filler) {
  const Draft example = write_word_list(random, vocabulary, form.example);
  form.list.other_words += filler / (kTokensPerEntry * form.list.other_repeats);
  Draft draft = write_word_list(random, vocabulary, form.list);
  draft.prompt.insert(0,
                      example.prompt + example.answer_prefix + answer_text(example.values, example.separators) + "\n");
  return draft;
}

std::unique_ptr<QuestionWriter> open_cwe(const Task& task, const TaskSetup& setup) {
  const std::shared_ptr<const KeyWords> lists = setup.ingredients.key_words(setup.settings);
  std::vector<std::string> vocabulary;
  std::ranges::set_union(lists->adjectives, lists->nouns, std::back_inserter(vocabulary));
  const Tokenizer& tokenizer = setup.ingredients.tokenizer();
  return text_writer(task, setup, [vocabulary, tokenizer](Random& random, const DraftRequest& request) {
    // With a small tokenizer, even the shortest list of the long form may not fit in 4K.
    const auto has_room = [&] {
      const Draft shortest = write_cwe(random, vocabulary, kLongCwe, 0);
      return tokenizer.count(shortest.prompt + shortest.answer_prefix) <= request.room;
    };
    const bool is_long = request.length >= kLongCweFrom && has_room();
    return write_cwe(random, vocabulary, is_long ? kLongCwe : kShortCwe, request.filler);
  });
}

// An exact answer may number its words, as the example does.
AnswerScore score_cwe(std::string_view prediction, std::span<const std::string> outputs) {
  const std::string spaced = collapse_spaces(prediction);
  std::string unnumbered;
  for (const std::string_view word : split(spaced, " ")) {
    const bool is_number = word.ends_with('.') && word.find_first_not_of("0123456789") == word.size() - 1;
    if (!is_number) unnumbered.append(" ").append(word);
  }
  AnswerScore result = score_all_outputs(prediction, outputs);
  result.exact = result.exact || exact_match(unnumbered, outputs);
  return result;
}

}  // namespace

std::vector<Task> cwe_tasks() {
  return {{.name = "cwe",
           .open = open_cwe,
           .score = score_cwe,
           .answer_tokens = 120,
           .recognises = has_instruction(kCweInstruction),
           .fixed_text = fmt::format("{}\n{}{}", kCweInstruction, kCweQuestion, kCwePrefix),
           .has_evidence = false,
           .reads_words = true}};
}

}  // namespace spantrain::inline data
