// Greedy generation on the samples of tasks, scored as RULER does.
#pragma once

#include <cstdint>
#include <filesystem>
#include <functional>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "config/recipe.h"
#include "data/ruler_generator.h"
#include "layers/model.h"
#include "trainer/eval/misses.h"
#include "trainer/eval/scores.h"

namespace spantrain::inline eval {

// Every task at every length and depth. A task without depths gets as many samples, in one cell of depth 0.
struct EvalGrid {
  std::vector<std::string> tasks;
  std::vector<Index> lengths;
  Index depths = 11;     // evenly spaced from 0 to 100%; a single one lies in the middle
  SampleCounts samples;  // per cell
  std::uint64_t seed = 42;
  DataSettings data;  // gives the haystack, the words and the template
  ProsePart prose = ProsePart::held_out;
  std::string wording{kRulerWording};
  std::vector<std::filesystem::path> trained_qa = {};  // of these files of questions, only the held-out part is used
};

// The constructors check their input, so a run can make one before its first step and use it many times.
class Evaluation {
 public:
  Evaluation(const EvalGrid& grid, const Tokenizer& tokenizer);
  // The rows of a RULER file, binned by length and depth. With `samples`, a cell takes only that many.
  Evaluation(const std::filesystem::path& file, const PromptTemplate& prompt_template, const Tokenizer& tokenizer,
             std::optional<Index> samples = {}, AnswerOrder order = AnswerOrder::question);

  // No prompt with its answer has more tokens than this.
  Index longest() const;
  // The wording of the samples; empty if all use RULER's.
  std::string wording() const;
  // The same samples, as one evaluation for each task and length.
  std::map<std::pair<std::string, Index>, Evaluation> split() const;
  // A hash of the prompts and their expected answers.
  std::uint64_t digest() const;

  struct Answer {
    std::string text;
    double score = 0;  // from 0 to 1
    bool exact = false;
    std::optional<Miss> miss;  // if the score is under 1
  };

  // Collective. Generates an answer to each sample, and shows progress on standard error. The ranks take the samples in
  // turn, and each decodes a batch of them together. If should_stop() is true on any rank, all return nothing.
  std::optional<std::vector<Answer>> answer(const Model& model, bool skip_unread_rows,
                                            const std::function<bool()>& should_stop) const;
  std::map<CellKey, ScoreStats> cell_stats(std::span<const Answer> answers) const;
  void write_predictions(const std::filesystem::path& file, std::span<const Answer> answers) const;

 private:
  struct Case {
    CellKey cell;
    std::function<RulerSample()> sample;
    bool is_generated;
    Index most_tokens;  // from the row's real size, since the length that it states may be wrong
  };

  std::vector<Answer> answer_batch(const Model& model, GenerationOptions options, std::span<const Index> numbers) const;
  Index round_size(const Model& model, Index first) const;
  std::vector<Answer> answer_round(const Model& model, const GenerationOptions& options, Index first) const;
  std::string prediction_line(Index number, const Answer& answer) const;

  Tokenizer tokenizer_;
  PromptTemplate template_;
  AnswerOrder order_;
  std::vector<Case> cases_;
  std::set<std::string> wordings_;  // of the cases
};

}  // namespace spantrain::inline eval
