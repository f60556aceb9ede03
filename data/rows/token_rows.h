// The rows of a user's files, as tokens.
#pragma once

#include <cstdint>
#include <deque>
#include <filesystem>
#include <map>
#include <memory>
#include <string>
#include <tuple>
#include <utility>

#include "data/files/row_source.h"
#include "data/prompt_template.h"
#include "data/rows/cut_rows.h"
#include "data/rows/token_store.h"
#include "data/settings.h"
#include "data/tokenizer.h"
#include "data/training_sample.h"

namespace spantrain::inline data {

enum class RowKind : std::uint8_t { dialogue, ruler, text, text_file };

// What is remembered of a row, in 32 bytes: enough to choose it, and to find it again.
class TokenRow {
 public:
  TokenRow(const TrainingSample& sample, const LinePlace& place, RowKind kind);

  bool has_loss_within(Index length) const { return first_loss_ > 0 && first_loss_ < length; }
  Index size() const { return size_; }
  Index line() const { return place_.number; }
  const LinePlace& place() const { return place_; }
  RowKind kind() const { return static_cast<RowKind>(kind_); }

 private:
  LinePlace place_;
  std::uint32_t size_;
  std::uint32_t first_loss_ : 30;  // 0 if no token carries loss
  std::uint32_t kind_ : 2;
};

// Every row is checked and measured at the start, then read and tokenized again whenever it is wanted. So the file may
// be larger than memory. Any number of threads may use one.
class TokenFile {
 public:
  TokenFile(RowSource lines, Tokenizer tokenizer, const DataSettings& settings, Index end_token,
            std::shared_ptr<CutRows> cut_rows = std::make_shared<CutRows>());

  const std::string& name() const { return lines_.name(); }
  const std::deque<TokenRow>& rows() const { return rows_; }
  const std::string& listing() const { return lines_.listing(); }
  std::string where(const TokenRow& row) const { return lines_.where(row.line()); }
  bool ignores_columns() const { return ignores_columns_; }
  // These tokens of the row. Only a document's may start anywhere but at 0.
  TrainingSample sample(Index row, Range tokens) const;

 private:
  TrainingSample read(Index row, Range tokens) const;

  RowSource lines_;
  Tokenizer tokenizer_;
  PromptTemplate around_;
  Columns columns_;
  bool ignores_columns_;
  Index answer_end_;
  Index document_end_;
  std::deque<TokenRow> rows_;
  TokenStore long_documents_;  // those that may be split
  std::shared_ptr<CutRows> cut_rows_;
};

// Opens a file once for each way of reading it.
class RowCache {
 public:
  RowCache(Tokenizer tokenizer, Index end_token) : tokenizer_(std::move(tokenizer)), end_token_(end_token) {}

  std::shared_ptr<const TokenFile> file(const std::filesystem::path& path, const DataSettings& settings);

 private:
  Tokenizer tokenizer_;
  Index end_token_;
  Index room_ = 2 * LineFile::kSmallFile;  // for the bytes of small files
  std::shared_ptr<CutRows> cut_rows_ = std::make_shared<CutRows>();
  std::map<std::tuple<std::filesystem::path, std::string, Columns, bool>, std::shared_ptr<const TokenFile>> files_;
};

}  // namespace spantrain::inline data
