// What the trainer gets from any source of data.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "core/index.h"

namespace spantrain::inline data {

// A token that carries loss: the position before it should predict it.
struct SupervisedToken {
  Index position = 0;
  // The tokens of the needle value that this token is copied from. Answer tokens that lead into a value count as part
  // of it. Empty for the end token, for a value that is not in the prompt, and in rows that are not needle tasks.
  Range needle;
};

struct TrainingSample {
  std::vector<Index> tokens;
  std::vector<SupervisedToken> supervised;  // at least one, by rising position, never the first of a sequence
  // If rows are packed, the start of each sequence after the first. No information may cross these boundaries.
  std::vector<Index> later_starts = {};
};

// How many of a file's rows are used, truncated or skipped at one stage's length.
struct RowCounts {
  std::filesystem::path file;
  Index length = 0;
  Index rows = 0;
  Index skipped = 0;             // too long, and left out
  Index truncated = 0;           // too long, and cut to the length
  Index unsupervised = 0;        // left out, since no token of theirs would carry loss
  Index longest = 0;             // the tokens of the longest row, uncut
  Index first_line = 0;          // of the first row that is left out or cut; 0 if there is none
  std::string first_place = {};  // where the user finds that row
  Index split = 0;               // documents that are too long, and used in several pieces
  Index tokens = 0;              // of all rows
  Index tokens_used = 0;
  Index samples = 0;         // in one pass
  Index most_sequences = 1;  // of one sample
  bool is_packed = false;
  bool ignores_columns = false;  // no row has any column of data.columns
  std::string listing = {};      // the files of a folder or a glob

  Index used() const { return rows - skipped - unsupervised; }
  bool all_whole() const { return first_line == 0 && !ignores_columns; }
  // One line for the user, without a line end: the file, its counts, and what to change if rows are left out.
  // `lengths` takes the place of `length`, for counts that hold at several.
  std::string describe(const std::string& lengths = "") const;
  bool operator==(const RowCounts&) const = default;
};

// Any number of threads may use one.
class SampleSource {
 public:
  virtual ~SampleSource() = default;

  // A pure function of the arguments. A generated sample has at most `length` tokens. A file's row is bound only by the
  // length that the source was opened with, so a stage that draws its lengths still sees every row once a pass.
  virtual TrainingSample sample(Index number, Index length) const = 0;
  // Throws an InputError that gives the minimum length, if `length` is too short. Otherwise sample() works for every
  // number, at this length and above.
  virtual void check_length(Index length) const = 0;
  // One for each file that it draws from.
  virtual std::vector<RowCounts> row_counts() const { return {}; }
  // How many samples it takes until each file has given all its rows; 0 without files.
  virtual double samples_per_epoch() const { return 0; }
};

}  // namespace spantrain::inline data
