#include "data/training_data.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "data/bpe/learner.h"
#include "data/mix.h"
#include "data/needles/wording.h"
#include "data/rows/row_file.h"

namespace spantrain::inline data {
namespace {

// A small file is read this many times at most, to give it its share of a tokenizer's text.
constexpr double kMostCopies = 1e6;
// The word counts of all files are held at once, since each file's share depends on the sizes of the others.
constexpr Index kRoomOfAllFiles = 4 * BpeLearner::kRoom;
constexpr Index kLeastRoomOfFile = BpeLearner::kRoom / 64;

BpeLearner empty_learner() {
  return BpeLearner({{"<unk>"},
                     {"<s>"},
                     {"</s>"},
                     {"<|im_start|>"},
                     {"<|im_end|>"},
                     {.text = "<think>", .special = false},
                     {.text = "</think>", .special = false}});
}

std::string example_prompt(const Wording& wording, const PromptTemplate& around) {
  const std::string needle = fmt::format("{}a{} 1{}", wording.needle_start, wording.key_to_value, wording.needle_end);
  const std::string prompt = fmt::format("{0}\n{1} {1}\n{2}\n{3}a{4}", wording.instruction, needle, kNoiseLine,
                                         wording.question_start, wording.question_end);
  return around.apply(prompt) + wording.prefix_start + "a" + wording.prefix_end;
}

// A chat template cannot be rendered before there is a tokenizer.
PromptTemplate template_for_learning(const DataSettings& settings) {
  return PromptTemplate(names_chat_template(settings.prompt_template) ? "plain" : settings.prompt_template);
}

// Short samples consist mostly of the wording and needle keys. So each task's wording is weighted enough to merge into
// whole words, and each word list counts for a tenth of the prose. RULER's needle tasks are always read, and any other
// only if the recipe names it: a new task must not change the tokenizer of a released recipe.
BpeLearner read_tasks(const DataSettings& settings) {
  BpeLearner learner = empty_learner();
  learner.read(read_prose(settings.haystack, ProsePart::training, settings.version));
  const Index prose = learner.pieces_read();

  const KeyWords words = read_key_words(settings.adjectives, settings.nouns);
  for (const std::string& word : words.adjectives)
    learner.read(" " + word, 1 + prose / 10 / std::ssize(words.adjectives));
  for (const std::string& word : words.nouns) learner.read("-" + word, 1 + prose / 10 / std::ssize(words.nouns));

  const PromptTemplate around = template_for_learning(settings);
  const Index copies = 100 + prose / 400;
  for (const Task& task : all_tasks()) {
    const bool is_named = std::ranges::count(settings.tasks, task.name, &WeightedTask::name) > 0;
    if (!task.is_needle_task && is_named) learner.read(around.apply(task.fixed_text), 8 * copies);
    if (!task.is_needle_task || (!is_named && std::ranges::count(ruler_task_names(), task.name) == 0)) continue;
    for (const std::string& wording : settings.wordings)
      learner.read(example_prompt(wording_of(needle_task(task.name), wording), around), copies);
  }
  return learner;
}

BpeLearner read_rows(const std::filesystem::path& path, const DataSettings& settings) {
  const PromptTemplate around = template_for_learning(settings);
  BpeLearner learner = empty_learner();
  for_each_row(path, around, settings.columns, [&](const TextRow& row, Index /*line*/) {
    if (const auto* ruler = std::get_if<RulerSample>(&row)) {
      learner.read(ruler->prompt(around) + answer_text(ruler->outputs));
    } else if (const auto* transcript = std::get_if<Transcript>(&row)) {
      for (const Exchange& exchange : transcript->exchanges) learner.read(exchange.prompt + exchange.answer);
    } else {
      learner.read(std::get<Document>(row).text);
    }
  });
  return learner;
}

}  // namespace

Tokenizer train_tokenizer(const DataSettings& settings, Index vocab_size) {
  std::vector<std::pair<BpeLearner, double>> parts;
  if (const double weight = checked_task_weight(settings); weight > 0) parts.emplace_back(read_tasks(settings), weight);
  for (const auto& [path, weight] : settings.files) {
    if (weight == 0) continue;
    parts.emplace_back(read_rows(path, settings), weight);
    parts.back().first.keep_at_most(std::max(kRoomOfAllFiles / std::ssize(settings.files), kLeastRoomOfFile));
  }

  // Each part counts by its weight, whatever its size.
  const auto density = [](const auto& part) { return static_cast<double>(part.first.pieces_read() + 1) / part.second; };
  const double densest = density(*std::ranges::max_element(parts, {}, density));
  BpeLearner learner = empty_learner();
  for (const auto& part : parts)
    learner.read(part.first, std::llround(std::fmin(densest / density(part), kMostCopies)));
  return {format_tokenizer_json(learner.learn(vocab_size)), "the trained tokenizer"};
}

Index answer_end_token(const DataSettings& settings, const Tokenizer& tokenizer, Index end_token) {
  return PromptTemplate(settings.prompt_template, tokenizer).end_of_turn().value_or(end_token);
}

TrainingData::TrainingData(Tokenizer tokenizer, Index end_token, std::uint64_t seed)
    : ingredients_(std::make_shared<Ingredients>(tokenizer, ProsePart::training)),
      rows_(std::make_shared<RowCache>(std::move(tokenizer), end_token)),
      end_token_(end_token),
      seed_(seed) {}

std::shared_ptr<const SampleSource> TrainingData::open(const DataSettings& settings, Index length) {
  const Index answer_end = answer_end_token(settings, ingredients_->tokenizer(), end_token_);
  return std::make_shared<Mix>(settings, length, *ingredients_, *rows_, answer_end, seed_);
}

RowSelection TrainingData::validation(const DataSettings& settings, Index length) {
  return {rows_->file(settings.validation, settings), length, settings.overlong};
}

}  // namespace spantrain::inline data
