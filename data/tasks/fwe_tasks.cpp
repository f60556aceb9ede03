// RULER's frequent words extraction: made-up words whose counts follow Zipf's law with an exponent of 2. The commonest
// is "...", and the answer is the next three.
#include <algorithm>
#include <cmath>
#include <numbers>

#include "data/tasks/random_text.h"
#include "data/tasks/text_writer.h"

namespace spantrain::inline data {
namespace {

constexpr std::string_view kFweInstruction =
    "Read the following coded text and track the frequency of each coded word. Find the three most frequently appeared "
    "coded words.";
constexpr std::string_view kFweQuestion =
    "Question: Do not provide any explanation. Please ignore the dots '....'. What are the three most frequently "
    "appeared words in the above coded text?";
constexpr std::string_view kFwePrefix =
    " Answer: According to the coded text above, the three most frequently appeared words are:";
// From this many words on, the fourth commonest occurs more often than the fifth.
constexpr Index kLeastCodedWords = 80;
constexpr Index kLeastCodedVocabulary = 8;

Draft write_fwe(Random& random, const DraftRequest& request) {
  constexpr double kZetaOfTwo = std::numbers::pi * std::numbers::pi / 6;
  const Index words = kLeastCodedWords + request.filler / 2;
  const double commonest = static_cast<double>(words) / kZetaOfTwo;
  // RULER has a word for every 50 tokens. Those beyond the square root would not occur even once.
  const Index ranks =
      std::min(std::max(request.room / 50, kLeastCodedVocabulary), static_cast<Index>(std::sqrt(commonest)));
  std::vector<std::string> vocabulary = draw_made_up_words(random, ranks, 6);
  vocabulary.front() = "...";

  std::vector<Index> entries;
  for (Index rank = 1; rank <= ranks; ++rank)
    entries.insert(entries.end(), static_cast<std::size_t>(commonest / static_cast<double>(rank * rank)), rank - 1);
  shuffle_items(entries, random);
  Draft draft{std::string(kFweInstruction), std::string(kFwePrefix), {vocabulary[1], vocabulary[2], vocabulary[3]}};
  for (const Index entry : entries) draft.prompt.append(" ").append(vocabulary[entry]);
  draft.prompt.append("\n").append(kFweQuestion);
  return draft;
}

}  // namespace

std::vector<Task> fwe_tasks() {
  return {{.name = "fwe",
           .open = [](const Task& task, const TaskSetup& setup) { return text_writer(task, setup, write_fwe); },
           .answer_tokens = 50,
           .recognises = has_instruction(kFweInstruction),
           .fixed_text = fmt::format("{} ... ...\n{}{}", kFweInstruction, kFweQuestion, kFwePrefix),
           .has_evidence = false}};
}

}  // namespace spantrain::inline data
