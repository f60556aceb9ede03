#include "data/rows/token_store.h"

#include <cstring>

#include "data/bpe/vocabulary.h"

namespace spantrain::inline data {

void TokenStore::add(Index row, std::span<const Index> tokens) {
  if (!file_) file_ = std::make_unique<TemporaryFile>("the tokens of long documents");
  starts_[row] = file_->size();
  const std::vector<TokenId> narrow(tokens.begin(), tokens.end());
  file_->append({reinterpret_cast<const char*>(narrow.data()), narrow.size() * sizeof(TokenId)});
  const std::filesystem::path path = file_->finish();
  if (!reader_) reader_ = std::make_unique<InputFile>(path);
}

std::vector<Index> TokenStore::read(Index row, Range tokens) const {
  constexpr Index kTokenBytes = sizeof(TokenId);
  const std::string bytes = reader_->read_at(starts_.at(row) + tokens.begin * kTokenBytes, tokens.size() * kTokenBytes);
  std::vector<TokenId> narrow(tokens.size());
  ensure(bytes.size() == narrow.size() * sizeof(TokenId), "the temporary file of long documents is cut short");
  std::memcpy(narrow.data(), bytes.data(), bytes.size());
  return {narrow.begin(), narrow.end()};
}

}  // namespace spantrain::inline data
