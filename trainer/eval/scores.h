// The scores of an evaluation: on tasks by length and depth, on a text, and the continuations of prompts.
#pragma once

#include <compare>
#include <cstdint>
#include <map>
#include <optional>
#include <string>

#include <vector>
#include "config/node.h"
#include "core/index.h"
#include "trainer/report/score_record.h"

namespace spantrain::inline eval {

enum class MissKind : std::uint8_t {
  routing,    // no head's window or chosen spans held the needle
  reading,    // some head's did
  no_needle,  // the answer is not in the prompt, so there was nothing to copy
};

struct CellKey {
  std::string task;
  Index length = 0;
  double depth = 0;  // from 0 to 100

  auto operator<=>(const CellKey&) const = default;
};

// Statistics of a set of samples: their mean scores, from 0 to 100, and the number of misses of each kind.
class ScoreStats {
 public:
  void add(const ScoreStats& other);
  static ScoreStats of_sample(double ruler_score, bool exact_match, std::optional<MissKind> miss = {});

  Index samples() const { return samples_; }
  double score() const { return 100 * score_sum_ / static_cast<double>(samples_); }
  double exact() const { return 100 * exact_sum_ / static_cast<double>(samples_); }
  Index routing_misses() const { return routing_misses_; }
  Index reading_misses() const { return reading_misses_; }

 private:
  Index samples_ = 0;
  double score_sum_ = 0;
  double exact_sum_ = 0;
  Index routing_misses_ = 0;
  Index reading_misses_ = 0;
};

struct Scores {
  std::map<CellKey, ScoreStats> cells;
  std::string wording;  // of the samples; empty if all are in RULER's
  std::vector<TextScore> text;
  std::vector<Continuation> continuations;
  Node settings;  // that they were measured with

  ScoreStats total() const;      // of the cells
  std::string json() const;      // scores.json
  std::string heat_map() const;  // heatmap.svg
  std::string summary() const;   // one line
  std::string table() const;     // a line for each task and length, then the total; and one for each length of the text
};

}  // namespace spantrain::inline eval
