// What an evaluation found, as its scores.json has it.
#pragma once

#include <cmath>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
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
  std::optional<Index> step;  // set for an intermediate evaluation

  // Adds what a scores.json holds. A value that is missing or of the wrong type reads as zero or empty.
  void add(const nlohmann::json& scores);
  bool empty() const { return cells.empty() && text.empty() && continuations.empty(); }
};

}  // namespace spantrain::inline report
