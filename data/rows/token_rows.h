// The rows of a user's JSONL file, as tokens.
#pragma once

#include <cstdint>
#include <filesystem>
#include <map>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "data/settings.h"
#include "data/tokenizer.h"
#include "data/training_sample.h"

namespace spantrain {

// A TrainingSample in four bytes a token, since whole files are held in memory.
class TokenRow {
 public:
  TokenRow(const TrainingSample& sample, Index line, bool is_ruler);

  // Its first `length` tokens.
  TrainingSample sample(Index length) const;
  bool has_loss_within(Index length) const { return !runs_.empty() && runs_.front().positions.begin < length; }
  Index size() const { return std::ssize(tokens_); }
  Index line() const { return line_; }
  bool is_ruler() const { return is_ruler_; }

 private:
  // Neighbouring supervised tokens with the same needle.
  struct Run {
    Range positions;
    Range needle;
  };

  std::vector<std::int32_t> tokens_;
  std::vector<Run> runs_;
  Index line_;
  bool is_ruler_;
};

struct TokenFile {
  std::filesystem::path path;
  std::vector<TokenRow> rows;
};

// Reads and tokenizes a file once for each template.
class RowCache {
 public:
  RowCache(Tokenizer tokenizer, Index end_token) : tokenizer_(std::move(tokenizer)), end_token_(end_token) {}

  std::shared_ptr<const TokenFile> file(const std::filesystem::path& path, const DataSettings& settings);

 private:
  Tokenizer tokenizer_;
  Index end_token_;
  std::map<std::pair<std::filesystem::path, std::string>, std::shared_ptr<const TokenFile>> files_;
};

}  // namespace spantrain
