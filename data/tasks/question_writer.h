// The maker of one task's samples, for one tokenizer and one `data` section.
#pragma once

#include <optional>
#include <string>

#include "core/random.h"
#include "data/answer.h"
#include "data/tasks/task.h"

namespace spantrain::inline data {

// Any number of threads may use one.
class QuestionWriter {
 public:
  QuestionWriter(const Task& task, SampleUse use) : task_(task), use_(use) {}
  virtual ~QuestionWriter() = default;

  // The prompt and the room for its answer fit in `length`. A `depth` from 0 to 1 fixes where the evidence lies.
  virtual Question draw(Random& random, Index length, std::optional<double> depth) const = 0;
  virtual Index least_length() const = 0;
  // How these samples differ from what the task's name promises, if they do.
  virtual std::string caveat() const { return ""; }

  const Task& task() const { return task_; }
  // Throws an InputError that gives the minimum length, if `length` is too short.
  void check_length(Index length) const;

 protected:
  // A draw that is too long for its length is made again, at most this many times.
  static constexpr Index kMostDraws = 4096;

  // The tokens to keep free after the prompt: for its answer, and for any further questions with theirs.
  Index answer_room(const Question& question, const Tokenizer& tokenizer) const;

 private:
  const Task& task_;
  SampleUse use_;
};

}  // namespace spantrain::inline data
