// Keeps the tokens of long documents in a temporary file, so that reading a piece does not tokenize the whole document.
#pragma once

#include <map>
#include <memory>
#include <span>
#include <vector>

#include "core/input_file.h"
#include "data/files/temporary_file.h"

namespace spantrain::inline data {

// Once all are added, any number of threads may read.
class TokenStore {
 public:
  void add(Index row, std::span<const Index> tokens);
  bool has(Index row) const { return starts_.contains(row); }
  std::vector<Index> read(Index row, Range tokens) const;

 private:
  std::unique_ptr<TemporaryFile> file_;
  std::unique_ptr<InputFile> reader_;
  std::map<Index, Index> starts_;  // in bytes, by row
};

}  // namespace spantrain::inline data
