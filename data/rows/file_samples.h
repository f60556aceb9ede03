// Training samples from the rows of a file that a stage can use.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "data/rows/token_rows.h"
#include "data/settings.h"
#include "data/training_sample.h"

namespace spantrain {

struct RowSelection {
  std::vector<const TokenRow*> rows;  // at least one, in the file's order
  RowCounts counts;
};

// The rows that are used at `length`. An InputError if there is none, or if `overlong` forbids a row's fault.
RowSelection select_rows(const TokenFile& file, Index length, std::optional<Overlong> overlong);

// Every pass over the file gives each of those rows once, in an order of its own.
class FileSamples {
 public:
  // `place` is the file's in its mix: files of the same size do not share their orders.
  FileSamples(std::shared_ptr<const TokenFile> file, Index length, std::optional<Overlong> overlong, std::uint64_t seed,
              Index place);

  TrainingSample sample(Index number) const;
  const RowCounts& counts() const { return selection_.counts; }

 private:
  std::shared_ptr<const TokenFile> file_;
  RowSelection selection_;  // shuffled
  std::uint64_t seed_;
};

}  // namespace spantrain
