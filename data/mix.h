// Generated tasks and files, mixed by weight.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "data/rows/file_samples.h"
#include "data/rows/token_rows.h"
#include "data/settings.h"
#include "data/tasks/ingredients.h"
#include "data/tasks/question_writer.h"
#include "data/training_sample.h"

namespace spantrain::inline data {

// The weight of all the tasks together. An InputError if a task's or a file's weight is negative or not finite, or if
// none is above zero.
double checked_task_weight(const DataSettings& settings);

// Samples are assigned to files on a fixed, even schedule, not at random. A sample's number therefore tells how many
// rows each file has supplied, so an epoch misses no row and repeats none. The remaining samples are generated tasks,
// which are drawn at random.
class Mix : public SampleSource {
 public:
  Mix(const DataSettings& settings, Index length, Ingredients& ingredients, RowCache& rows, Index answer_end,
      std::uint64_t seed);

  TrainingSample sample(Index number, Index length) const override;
  void check_length(Index length) const override;
  std::vector<RowCounts> row_counts() const override;
  double samples_per_epoch() const override;

 private:
  struct File {
    FileSamples samples;
    double share;  // of the samples that the earlier files do not take

    Index rows_given(Index turns) const;
  };

  Tokenizer tokenizer_;
  Index answer_end_;
  bool loss_on_end_;
  std::uint64_t seed_;
  std::vector<File> files_;
  Index wordings_;
  std::vector<std::shared_ptr<const QuestionWriter>> writers_;  // [task, wording]
  std::vector<double> weights_so_far_;                          // of the tasks
};

}  // namespace spantrain::inline data
