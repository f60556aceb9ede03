#include "data/mix.h"

#include <algorithm>
#include <cmath>

namespace spantrain::inline data {

double checked_task_weight(const DataSettings& settings) {
  double total = 0;
  const auto add = [&total](const std::string& name, double weight) {
    total += weight;
    require(weight >= 0 && std::isfinite(total), "the weight of {} is {}; it must be zero or more", name, weight);
  };
  for (const auto& [name, weight] : settings.tasks) add(name, weight);
  const double tasks = total;
  for (const auto& [path, weight] : settings.files) add(path.string(), weight);
  require(total > 0, "data.tasks or data.file needs an entry whose weight is above zero");
  return tasks;
}

Mix::Mix(const DataSettings& settings, Index length, Ingredients& ingredients, RowCache& rows, Index answer_end,
         std::uint64_t seed)
    : tokenizer_(ingredients.tokenizer()),
      answer_end_(answer_end),
      loss_on_end_(settings.loss_on_end),
      seed_(seed),
      wordings_(std::ssize(settings.wordings)) {
  require(wordings_ > 0, "data.wordings needs at least one name");
  const double task_weight = checked_task_weight(settings);
  for (const auto& [name, weight] : settings.tasks) {
    const Task& task = task_named(name);
    if (weight == 0) continue;
    for (const std::string& wording : settings.wordings) {
      const bool is_open = !task.is_needle_task && &wording != &settings.wordings.front();  // it has only one wording
      writers_.push_back(is_open ? writers_.back()
                                 : task.open(task, {settings, ingredients, wording, SampleUse::training}));
    }
    weights_so_far_.push_back(weight + (weights_so_far_.empty() ? 0 : weights_so_far_.back()));
  }
  for (Index place = 0; place < std::ssize(settings.files); ++place) {
    const auto& [path, weight] = settings.files[place];
    if (weight == 0) continue;
    double weight_left = task_weight;
    for (Index later = place; later < std::ssize(settings.files); ++later) weight_left += settings.files[later].weight;
    files_.push_back(
        {{rows.file(path, settings), length, settings.overlong, seed, place, settings.pack}, weight / weight_left});
  }
}

Index Mix::File::rows_given(Index turns) const { return std::llround(static_cast<double>(turns) * share); }

TrainingSample Mix::sample(Index number, Index length) const {
  Index turn = number;
  for (const File& file : files_) {
    const Index given = file.rows_given(turn);
    if (file.rows_given(turn + 1) > given) return file.samples.sample(given);
    turn -= given;
  }
  // Without tasks, the last file's share is 1.
  Random random(seed_, "training sample", number);
  const auto chosen = std::ranges::lower_bound(weights_so_far_, random.uniform() * weights_so_far_.back());
  const Index wording = Random(seed_, "training wording", number).below(wordings_);
  const QuestionWriter& writer = *writers_[(chosen - weights_so_far_.begin()) * wordings_ + wording];
  TrainingSample sample = with_answer(writer.draw(random, length, {}), tokenizer_, answer_end_);
  const auto is_end = [&](const SupervisedToken& token) { return sample.tokens[token.position] == answer_end_; };
  if (!loss_on_end_) std::erase_if(sample.supervised, is_end);
  return sample;
}

void Mix::check_length(Index length) const {
  if (writers_.empty()) return;
  std::ranges::max(writers_, {}, [](const auto& writer) { return writer->least_length(); })->check_length(length);
}

double Mix::samples_per_epoch() const {
  double most = 0;
  double turns_left = 1;
  for (const File& file : files_) {
    most = std::max(most, static_cast<double>(file.samples.counts().samples) / (turns_left * file.share));
    turns_left *= 1 - file.share;
  }
  return most;
}

std::vector<RowCounts> Mix::row_counts() const {
  std::vector<RowCounts> counts;
  for (const File& file : files_) counts.push_back(file.samples.counts());
  return counts;
}

}  // namespace spantrain::inline data
