// Generates samples of tasks as text, for evaluation. They never use training's random streams, whatever the seed.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "data/needle_task.h"
#include "data/prose.h"
#include "data/ruler_file.h"
#include "data/settings.h"
#include "data/tokenizer.h"

namespace spantrain::inline data {

// Any number of threads may use one.
class RulerGenerator {
 public:
  // Generates `settings.tasks`, and reads only the files that they need. `part` is `held_out` for the haystack that a
  // model was trained on (the default one too), and `whole` for one that is named just for evaluation.
  // All samples are in `wording`, whatever `settings.wordings` lists for training. Of the files of questions that are
  // among `trained_qa`, only the held-out part is used.
  RulerGenerator(const DataSettings& settings, ProsePart part, const Tokenizer& tokenizer, std::uint64_t seed,
                 std::string_view wording = kRulerWording, const std::vector<std::filesystem::path>& trained_qa = {});

  // The prompt, in the template, and the task's answer tokens fit in `length`. A `depth` from 0 to 1 fixes where the
  // evidence lies (the first needle, of several). Samples that differ in any argument are independent draws.
  RulerSample sample(std::string_view task, Index length, Index number, std::optional<double> depth = {}) const;
  // Throws an InputError that gives the minimum length, if `length` is too short.
  void check_length(std::string_view task, Index length) const;
  // A warning for each task whose samples are not what its name promises.
  std::vector<std::string> warnings() const;

 private:
  const QuestionWriter& writer(std::string_view task) const;

  std::vector<std::shared_ptr<const QuestionWriter>> writers_;
  Tokenizer tokenizer_;
  Index begin_tokens_ = 0;  // not in a row's text: they are added when it is encoded
  std::uint64_t seed_;
  std::string wording_;
};

}  // namespace spantrain::inline data
