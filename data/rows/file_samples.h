// Training samples from the rows of a file that a stage can use.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "core/random.h"
#include "data/settings.h"
#include "data/training_sample.h"

namespace spantrain::inline data {

class TokenFile;

// The rows that are used at one length, in the file's order. Each is read when it is asked for.
class RowSelection {
 public:
  // Throws an InputError if no row is usable, or if `overlong` says to fail on a row that is not.
  RowSelection(std::shared_ptr<const TokenFile> file, Index length, std::optional<Overlong> overlong);

  Index size() const { return counts_.samples; }
  TrainingSample at(Index number) const;
  const RowCounts& counts() const { return counts_; }
  void shuffle(Random random);
  // Puts each row into the fullest sample that still has room for it. No row is cut for that.
  void pack();

 private:
  // A row, or one length's worth of a document that is split.
  struct Piece {
    std::uint32_t row;
    std::uint32_t number;
  };

  void select(Index number, Overlong rule);
  Range tokens_of(Piece piece) const;

  std::shared_ptr<const TokenFile> file_;
  std::vector<Piece> pieces_;
  std::vector<Index> pack_starts_;  // the first piece of each sample, then their number; empty unless packed
  RowCounts counts_;
};

// Each epoch gives every selected row once, in a different order.
class FileSamples {
 public:
  // `place` is the file's index in the mix, so that two files of the same size are shuffled differently.
  FileSamples(std::shared_ptr<const TokenFile> file, Index length, std::optional<Overlong> overlong, std::uint64_t seed,
              Index place, bool pack = false);

  TrainingSample sample(Index number) const;
  const RowCounts& counts() const { return selection_.counts(); }

 private:
  RowSelection selection_;  // shuffled
  std::uint64_t seed_;
};

}  // namespace spantrain::inline data
