// A byte-level BPE tokenizer, as Hugging Face's tokenizer.json describes it.
#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/index.h"
#include "data/data_version.h"
#include "data/tokenizer_config.h"

namespace spantrain::inline data {

struct TokenizerOptions {
  TokenizerConfig config = {};
  DataVersion version = DataVersion::current;
  Index model_vocab_size =
      INT32_MAX;  // tokens that the config alone adds are left out if the model has no room for them
};

// Immutable: copies are cheap and share their tables, and any number of threads may use one.
class Tokenizer {
 public:
  // `origin` names the JSON in error messages. An unsupported setting that would change the ids is an InputError.
  Tokenizer(std::string json, std::string_view origin, TokenizerOptions options = {});
  // A tokenizer.json, or a folder that holds one and perhaps a tokenizer_config.json and a chat template.
  static Tokenizer from_file(const std::filesystem::path& path, DataVersion version = DataVersion::current);

  // Recognizes added tokens in the text, but inserts none, not even a begin token.
  std::vector<Index> encode(std::string_view text) const;
  void encode(std::string_view text, std::vector<Index>& append_to) const;
  Index count(std::string_view text) const;

  // Valid UTF-8, added tokens included. To stream, feed bytes_of() each token to a Utf8Stream.
  std::string decode(std::span<const Index> tokens) const;
  // Empty for an id that the tokenizer lacks, as when a model's vocabulary is padded.
  std::string_view bytes_of(Index token) const;
  // The token that is exactly `bytes`, such as "</s>".
  std::optional<Index> find(std::string_view bytes) const;
  bool is_added(Index token) const;
  // The text of the added tokens that transformers puts before every text, such as a begin token. Often empty.
  const std::string& begin_text() const;

  const TokenizerConfig& config() const;
  DataVersion version() const;
  Index vocab_size() const;         // the largest id + 1
  const std::string& json() const;  // the file's text

 private:
  struct Tables;
  std::shared_ptr<const Tables> tables_;
};

}  // namespace spantrain::inline data
