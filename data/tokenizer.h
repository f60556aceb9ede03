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
  // `origin` names the text in messages. A setting that would change the ids and that we lack is an InputError.
  Tokenizer(std::string json, std::string_view origin, TokenizerOptions options = {});
  // A tokenizer.json, or a folder that holds one and perhaps a tokenizer_config.json and a chat template.
  static Tokenizer from_file(const std::filesystem::path& path, DataVersion version = DataVersion::current);

  // Added tokens in the text are recognised; none is put in.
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
  // Of the tokens that transformers puts before a text, which are added ones. Often empty.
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
