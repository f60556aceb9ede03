// What an evaluation found, as its scores.json has it.
#pragma once

#include <cmath>
#include <map>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "trainer/report/heat_map.h"

namespace spantrain::inline report {

// The mean cross-entropy of the tokens at the positions [from, to) of a text's pieces.
struct PositionLoss {
  Index from = 0;
  Index to = 0;
  double loss = 0;
};

// The loss on `samples` pieces of a text, each of `length` tokens.
struct TextScore {
  Index length = 0;
  Index samples = 0;
  double loss = 0;
  std::vector<PositionLoss> by_position;

  double perplexity() const { return std::exp(loss); }
};

struct Continuation {
  std::string prompt;
  std::string text;
};

struct EvaluationRecord {
  double score = 0;  // this and `exact` mean nothing without cells
  double exact = 0;
  std::vector<HeatMapCell> cells;
  std::vector<TextScore> text;
  std::vector<Continuation> continuations;
  std::vector<std::pair<std::string, std::string>> settings;  // that it was measured with, by dotted key
  std::optional<Index> step;                                  // set for an intermediate evaluation

  // Adds what a scores.json holds. A value that is missing or of the wrong type reads as zero or empty.
  void add(const nlohmann::json& scores);
  bool empty() const { return cells.empty() && text.empty() && continuations.empty(); }
};

struct NeedleSum {
  Index samples = 0;
  double scores = 0;

  double mean() const { return scores / static_cast<double>(samples); }
};

// By task and length, over all depths.
std::map<std::pair<std::string, Index>, NeedleSum> needles_by_length(const EvaluationRecord& evaluation);

}  // namespace spantrain::inline report
