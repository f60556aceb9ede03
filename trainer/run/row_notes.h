// What a run says at its start of how much of each file it will use.
#pragma once

#include <string>
#include <vector>

#include "config/recipe.h"
#include "data/training_sample.h"

namespace spantrain::inline run {

// Stages that make the same use of a file share one note.
class RowNotes {
 public:
  // `use` is "training" or "validation".
  void add(Index stage, const std::string& use, RowCounts counts);
  std::vector<std::string> lines(const Recipe& recipe) const;

 private:
  struct Note {
    std::string use;
    RowCounts counts;  // without the length
    std::vector<Index> stages = {};
  };

  std::vector<Note> notes_;
};

}  // namespace spantrain::inline run
