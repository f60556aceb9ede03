// Greedy generation on needle samples, scored as RULER does.
#pragma once

#include <cstdint>
#include <filesystem>
#include <functional>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "data/ruler_generator.h"
#include "layers/model.h"
#include "trainer/eval/misses.h"
#include "trainer/eval/scores.h"

namespace spantrain {

// Every task at every length and depth.
struct EvalGrid {
  std::vector<std::string> tasks;
  std::vector<Index> lengths;
  Index depths = 11;  // evenly spaced from 0 to 100%; a single one lies in the middle
  Index samples = 1;  // a cell
  std::uint64_t seed = 42;
  DataSettings data;  // gives the haystack, the words and the template
  ProsePart prose = ProsePart::held_out;
  std::string wording{kRulerWording};
};

// The constructors check their input, so a run can make one before its first step and use it many times.
class Evaluation {
 public:
  Evaluation(const EvalGrid& grid, const Tokenizer& tokenizer);
  // The rows of a RULER file, binned by length and depth. With `samples`, a cell takes only that many.
  Evaluation(const std::filesystem::path& file, const PromptTemplate& prompt_template, const Tokenizer& tokenizer,
             std::optional<Index> samples = {}, AnswerOrder order = AnswerOrder::question);

  Index longest() const;  // of the cells' lengths

  struct Answer {
    std::string text;
    double score = 0;  // from 0 to 1
    bool exact = false;
    std::optional<Miss> miss;  // if the score is under 1
  };

  // Writes predictions.jsonl, scores.json and heatmap.svg into `out`, and progress to standard error. As soon as
  // should_stop() says so, returns nothing and writes nothing. Collective: the ranks take the samples in turn, all stop
  // if one does, and the first writes.
  std::optional<Scores> run(const Model& model, const std::filesystem::path& out, bool skip_unread_rows = true,
                            const std::function<bool()>& should_stop = {}) const;

 private:
  struct Case {
    CellKey cell;
    std::function<RulerSample()> sample;
    bool is_generated;
  };

  std::optional<Answer> answer_case(const Model& model, GenerationOptions options, const Case& item) const;
  std::vector<Answer> answer_round(const Model& model, const GenerationOptions& options, Index first) const;
  std::string prediction_line(Index number, const Answer& answer) const;

  Tokenizer tokenizer_;
  PromptTemplate template_;
  AnswerOrder order_;
  std::vector<Case> cases_;
  std::set<std::string> wordings_;  // of the cases
};

}  // namespace spantrain
