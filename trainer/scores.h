// The scores of an evaluation, by task, length and depth.
#pragma once

#include <compare>
#include <map>
#include <string>

#include "core/index.h"

namespace spantrain {

struct CellKey {
  std::string task;
  Index length = 0;
  double depth = 0;  // from 0 to 100

  auto operator<=>(const CellKey&) const = default;
};

// Means over some samples, from 0 to 100.
class Tally {
 public:
  void add(const Tally& other);
  static Tally of_sample(double ruler_score, bool exact_match);

  Index samples() const { return samples_; }
  double score() const { return 100 * score_sum_ / static_cast<double>(samples_); }
  double exact() const { return 100 * exact_sum_ / static_cast<double>(samples_); }

 private:
  Index samples_ = 0;
  double score_sum_ = 0;
  double exact_sum_ = 0;
};

struct Scores {
  std::map<CellKey, Tally> cells;

  Tally total() const;
  std::string json() const;      // scores.json
  std::string heat_map() const;  // heatmap.svg
  std::string table() const;     // a line for each task and length, then the total
};

}  // namespace spantrain
