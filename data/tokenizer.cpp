#include "data/tokenizer.h"

#include <algorithm>
#include <utility>

#include "core/paths.h"
#include "core/text.h"
#include "core/utf8.h"
#include "data/bpe/added_tokens.h"
#include "data/bpe/merger.h"
#include "data/bpe/piece_cache.h"
#include "data/bpe/splitter.h"
#include "data/bpe/token_table.h"
#include "data/bpe/vocabulary.h"

namespace spantrain::inline data {
namespace {

constexpr Index kLargestTokenizerFile = Index{256} << 20;
// Tables go by id, so a small file must not be able to ask for large ones.
constexpr Index kMostUnusedIds = Index{1} << 20;

Vocabulary read_vocabulary(std::string_view text, const TokenizerOptions& options) {
  Vocabulary vocabulary = parse_tokenizer_json(text);
  if (options.version == DataVersion::first) {
    vocabulary.begin_tokens.clear();
    return vocabulary;
  }
  require(!options.config.split_special_tokens,
          "split_special_tokens is set in tokenizer_config.json, which is not supported");
  for (const AddedToken& token : options.config.added) {
    require(token.text.size() <= kLongestAddedToken, "the added token '{:.40}' has more than {} bytes", token.text,
            kLongestAddedToken);
  }
  number_added_tokens(vocabulary, options.config.added, options.model_vocab_size);
  return vocabulary;
}

}  // namespace

// The tables and views point into `vocabulary`.
struct Tokenizer::Tables {
  std::string json;
  TokenizerOptions options;
  Vocabulary vocabulary = read_vocabulary(json, options);
  AddedTokenFinder added_first{vocabulary, false};
  AddedTokenFinder added_second{vocabulary, true};
  std::vector<Splitter> splitters{vocabulary.split_patterns.begin(), vocabulary.split_patterns.end()};
  Merger merger{vocabulary};
  PieceCache cache;
  TokenTable entries{vocabulary.entries.size()};
  std::vector<std::string_view> bytes;  // by id
  std::string begin_text;

  Tables(std::string text, TokenizerOptions given) : json(std::move(text)), options(std::move(given)) {
    const Index most_ids = std::ssize(vocabulary.entries) + std::ssize(vocabulary.added) + kMostUnusedIds;
    const auto bytes_at = [&](TokenId id) -> std::string_view& {
      require(id < most_ids, "the id {} leaves more than {} ids unused", id, kMostUnusedIds);
      if (id >= std::ssize(bytes)) bytes.resize(id + 1);
      return bytes[id];
    };
    bytes.reserve(vocabulary.entries.size());
    for (const VocabularyEntry& entry : vocabulary.entries)
      require(std::exchange(bytes_at(entry.id), entry.bytes).empty(), "two tokens have the id {}", entry.id);
    // An added token may rename an entry, as people do with a spare one.
    for (const AddedToken& token : vocabulary.added) bytes_at(token.id) = token.text;
    for (const VocabularyEntry& entry : vocabulary.entries) {
      if (bytes[entry.id] == entry.bytes) entries.set(entry.bytes, entry.id);
    }
    check_meanings();
    for (const TokenId id : vocabulary.begin_tokens) {
      require(is_added(id), "the post_processor puts the id {} first, which is not among added_tokens", id);
      begin_text += bytes[id];
    }
  }

  bool is_added(Index id) const { return std::ranges::count(vocabulary.added, id, &AddedToken::id) > 0; }

  // Places in a text are found by adding up its tokens' sizes, so each token that encoding can give must stand for
  // the bytes that it was made from.
  void check_meanings() const {
    const auto check = [](bool holds, TokenId id) { require(holds, "two tokens have the id {}", id); };
    for (const AddedToken& token : vocabulary.added) check(bytes[token.id] == token.text, token.id);
    for (const auto& [text, id] : vocabulary.entries) check(text.size() != 1 || bytes[id] == text, id);
    for (const auto& [left, right, merged] : vocabulary.merges)
      check(bytes[merged].size() == bytes[left].size() + bytes[right].size(), merged);
  }

  void encode_normalized(std::string_view text, std::vector<Index>& tokens) const {
    added_second.encode(text, tokens, [&](std::string_view plain) { split_and_merge(plain, 0, tokens); });
  }

  void split_and_merge(std::string_view text, std::size_t step, std::vector<Index>& tokens) const {
    if (step < splitters.size()) {
      return splitters[step].for_each_piece(text,
                                            [&](std::string_view piece) { split_and_merge(piece, step + 1, tokens); });
    }
    if (text.size() == 1) return merger.encode(text, tokens);
    cache.encode(text, tokens, [&] {
      const auto whole = vocabulary.ignore_merges ? entries.find(text) : std::nullopt;
      if (!whole) return merger.encode(text, tokens);
      tokens.push_back(*whole);
    });
  }
};

Tokenizer::Tokenizer(std::string json, std::string_view origin, TokenizerOptions options) {
  try {
    tables_ = std::make_shared<const Tables>(std::move(json), std::move(options));
  } catch (const InputError& error) {
    throw InputError("{}: {}", origin, error.what());
  }
}

Tokenizer Tokenizer::from_file(const std::filesystem::path& path, DataVersion version) {
  std::error_code ignored;
  const bool is_folder = std::filesystem::is_directory(path, ignored);
  const std::filesystem::path file = is_folder ? resolve_snapshot(path) / "tokenizer.json" : path;
  const bool is_run =
      is_folder && !std::filesystem::exists(file, ignored) && std::filesystem::exists(path / "checkpoints", ignored);
  require(!is_run, "{} is a run folder, not a tokenizer; name its export, {}", path.string(),
          (path / "export").string());
  if (is_folder) check_model_file(file);
  return {read_text(file, LineEnds::keep, kLargestTokenizerFile),
          file.string(),
          {read_tokenizer_config(read_tokenizer_files(path)), version}};
}

void Tokenizer::encode(std::string_view text, std::vector<Index>& append_to) const {
  const std::size_t valid = valid_utf8_prefix(text);
  require(valid == text.size(), "the text to tokenize is not valid UTF-8 at byte {}", valid);
  tables_->added_first.encode(text, append_to, [&](std::string_view rest) {
    const std::vector<NormalizerStep>& steps = tables_->vocabulary.normalizer;
    if (steps.empty()) return tables_->encode_normalized(rest, append_to);
    tables_->encode_normalized(normalize(rest, steps), append_to);
  });
}

std::vector<Index> Tokenizer::encode(std::string_view text) const {
  std::vector<Index> tokens;
  encode(text, tokens);
  return tokens;
}

Index Tokenizer::count(std::string_view text) const { return std::ssize(encode(text)); }

std::string Tokenizer::decode(std::span<const Index> tokens) const {
  std::string bytes;
  for (const Index token : tokens) bytes += bytes_of(token);
  Utf8Stream stream;
  std::string text = stream.push(bytes);
  return text += stream.finish();
}

std::string_view Tokenizer::bytes_of(Index token) const {
  return token >= 0 && token < vocab_size() ? tables_->bytes[token] : std::string_view();
}

std::optional<Index> Tokenizer::find(std::string_view bytes) const {
  const auto& added = tables_->vocabulary.added;
  if (const auto found = std::ranges::find(added, bytes, &AddedToken::text); found != added.end()) return found->id;
  return tables_->entries.find(bytes);
}

bool Tokenizer::is_added(Index token) const { return tables_->is_added(token); }

const std::string& Tokenizer::begin_text() const { return tables_->begin_text; }

const TokenizerConfig& Tokenizer::config() const { return tables_->options.config; }

DataVersion Tokenizer::version() const { return tables_->options.version; }

Index Tokenizer::vocab_size() const { return std::ssize(tables_->bytes); }

const std::string& Tokenizer::json() const { return tables_->json; }

}  // namespace spantrain::inline data
