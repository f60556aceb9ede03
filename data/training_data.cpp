#include "data/training_data.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "data/bpe/learner.h"
#include "data/file_samples.h"
#include "data/needles/question_writer.h"
#include "data/ruler_file.h"

namespace spantrain {
namespace {

// Generated tasks, mixed by weight.
class NeedleSamples : public SampleSource {
 public:
  NeedleSamples(const DataSettings& settings, Ingredients& ingredients, Index end_token, std::uint64_t seed)
      : tokenizer_(ingredients.tokenizer()), end_token_(end_token), seed_(seed) {
    double total = 0;
    for (const auto& [name, weight] : settings.tasks) {
      const NeedleTask& task = needle_task(name);
      total += weight;
      require(weight >= 0 && std::isfinite(total), "the weight of {} is {}; it must be zero or more", name, weight);
      if (weight == 0) continue;
      writers_.emplace_back(task, settings, ingredients, AnswerRoom::real_answer);
      weights_so_far_.push_back(total);
    }
    require(!writers_.empty(), "data.tasks needs a task whose weight is above zero");
  }

  TrainingSample sample(Index number, Index length) const override {
    Random random(seed_, "training sample", number);
    const auto chosen = std::ranges::lower_bound(weights_so_far_, random.uniform() * weights_so_far_.back());
    return with_answer(writers_[chosen - weights_so_far_.begin()].draw(random, length), tokenizer_, end_token_);
  }

  void check_length(Index length) const override {
    std::ranges::max_element(writers_, {}, &QuestionWriter::least_length)->check_length(length);
  }

 private:
  Tokenizer tokenizer_;
  Index end_token_;
  std::uint64_t seed_;
  std::vector<QuestionWriter> writers_;
  std::vector<double> weights_so_far_;
};

// Short samples are little but wording and keys. So each task's wording counts for enough to merge into whole words,
// and each list of key words for a tenth of the prose.
void read_needle_tasks(BpeLearner& learner, const DataSettings& settings) {
  learner.read(read_prose(settings.haystack, ProsePart::training));
  const Index prose = learner.pieces_read();

  const KeyWords words = read_key_words(settings.adjectives, settings.nouns);
  for (const std::string& word : words.adjectives)
    learner.read(" " + word, 1 + prose / 10 / std::ssize(words.adjectives));
  for (const std::string& word : words.nouns) learner.read("-" + word, 1 + prose / 10 / std::ssize(words.nouns));

  const PromptTemplate around(settings.prompt_template);
  for (const std::string& name : needle_task_names()) {
    const Wording wording = wording_of(needle_task(name));
    const std::string needle = fmt::format("{}a{} 1.", wording.needle_start, kKeyToValue);
    const std::string prompt = fmt::format("{0}\n{1} {1}\n{2}\n{3}a{4}", wording.instruction, needle, kNoiseLine,
                                           wording.question_start, wording.question_end);
    learner.read(around.apply(prompt) + wording.prefix_start + "a" + wording.prefix_end, 100 + prose / 400);
  }
}

}  // namespace

Tokenizer train_tokenizer(const DataSettings& settings, Index vocab_size) {
  BpeLearner learner({{"<unk>"},
                      {"<s>"},
                      {"</s>"},
                      {"<|im_start|>"},
                      {"<|im_end|>"},
                      {.text = "<think>", .special = false},
                      {.text = "</think>", .special = false}});
  if (settings.file.empty()) {
    read_needle_tasks(learner, settings);
  } else {
    const PromptTemplate around(settings.prompt_template);
    for (const RulerSample& row : read_ruler_file(settings.file))
      learner.read(row.prompt(around) + answer_text(row.outputs));
  }
  return {format_tokenizer_json(learner.learn(vocab_size)), "the trained tokenizer"};
}

TrainingData::TrainingData(Tokenizer tokenizer, Index end_token, std::uint64_t seed)
    : ingredients_(std::make_shared<Ingredients>(std::move(tokenizer), ProsePart::training)),
      end_token_(end_token),
      seed_(seed) {}

std::shared_ptr<const SampleSource> TrainingData::open(const DataSettings& settings) {
  if (settings.file.empty()) return std::make_shared<NeedleSamples>(settings, *ingredients_, end_token_, seed_);
  return std::make_shared<FileSamples>(settings, ingredients_->tokenizer(), end_token_, seed_);
}

}  // namespace spantrain
