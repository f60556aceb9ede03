#include "trainer/run/row_notes.h"

#include <fmt/ranges.h>

#include <algorithm>

namespace spantrain::inline run {

void RowNotes::add(Index stage, const std::string& use, RowCounts counts) {
  counts.length = 0;
  auto note =
      std::ranges::find_if(notes_, [&](const Note& known) { return known.use == use && known.counts == counts; });
  if (note == notes_.end()) note = notes_.insert(note, {use, counts});
  note->stages.push_back(stage);
}

std::vector<std::string> RowNotes::lines(const Recipe& recipe) const {
  std::vector<std::string> all;
  for (const Note& note : notes_) {
    const auto length_of = [&recipe](Index stage) { return recipe.stages[stage].length; };
    const Index least = length_of(std::ranges::min(note.stages, {}, length_of));
    const Index most = length_of(std::ranges::max(note.stages, {}, length_of));
    const std::string lengths = least == most ? std::to_string(least) : fmt::format("{} to {}", least, most);
    const std::string stages = note.stages.size() == 1 ? stage_label(recipe, note.stages.front())
                                                       : fmt::format("stages {}", fmt::join(note.stages, ", "));
    all.push_back(fmt::format("{}{}, {}: {}", note.counts.all_whole() ? "" : "warning: ", stages, note.use,
                              note.counts.describe(lengths)));
  }
  return all;
}

}  // namespace spantrain::inline run
