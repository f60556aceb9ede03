#include "data/bpe/added_tokens.h"

#include <algorithm>
#include <unordered_map>
#include <utility>

#include "data/bpe/byte_spelling.h"
#include "data/unicode.h"

namespace spantrain::inline data {
namespace {

// The id that the file's vocab gives to each of these texts, or else -1.
std::unordered_map<std::string, TokenId> ids_in_vocab(const Vocabulary& vocabulary,
                                                      std::span<const AddedToken> tokens) {
  const ByteSpelling spelling;
  std::unordered_map<std::string, TokenId> ids;
  std::unordered_map<std::string, std::string> texts_by_bytes;
  for (const AddedToken& token : tokens) {
    ids[token.text] = -1;
    if (const auto bytes = spelling.read(token.text)) texts_by_bytes[*bytes] = token.text;
  }
  for (const auto& [bytes, id] : vocabulary.entries) {
    if (const auto found = texts_by_bytes.find(bytes); found != texts_by_bytes.end()) ids[found->second] = id;
  }
  for (const auto& [text, id] : vocabulary.unspelt_entries) ids[text] = id;
  return ids;
}

}  // namespace

void number_added_tokens(Vocabulary& vocabulary, std::span<const AddedToken> more, Index most_ids) {
  std::vector<AddedToken> listed = std::exchange(vocabulary.added, {});
  const std::size_t own = listed.size();
  listed.insert(listed.end(), more.begin(), more.end());
  const auto known_ids = ids_in_vocab(vocabulary, listed);
  auto next_id = static_cast<TokenId>(vocabulary.entries.size() + vocabulary.unspelt_entries.size());
  std::unordered_map<std::string, std::size_t> places;
  for (std::size_t number = 0; number < listed.size(); ++number) {
    AddedToken& token = listed[number];
    if (const auto place = places.find(token.text); place != places.end()) {
      token.id = vocabulary.added[place->second].id;
      if (!token.is_only_named) vocabulary.added[place->second] = token;
      continue;
    }
    token.id = known_ids.at(token.text) >= 0 ? known_ids.at(token.text) : next_id;
    if (number >= own && token.id >= most_ids) continue;
    next_id = std::max(next_id, token.id + 1);
    places[token.text] = vocabulary.added.size();
    vocabulary.added.push_back(token);
  }
}

AddedTokenFinder::AddedTokenFinder(const Vocabulary& vocabulary, bool normalized) {
  for (const AddedToken& token : vocabulary.added) {
    if (token.normalized != normalized) continue;
    const std::string text = normalized ? normalize(token.text, vocabulary.normalizer) : token.text;
    if (text.empty()) continue;
    by_text_[text] = token;
    sizes_.insert(text.size());
    first_bytes_[static_cast<unsigned char>(text[0])] = true;
  }
}

const AddedToken* AddedTokenFinder::longest_at(std::string_view rest, std::size_t& size) const {
  for (const std::size_t wanted : sizes_) {
    const auto found = by_text_.find(rest.substr(0, wanted));
    if (found == by_text_.end()) continue;
    size = found->first.size();
    return &found->second;
  }
  return nullptr;
}

void AddedTokenFinder::encode(std::string_view text, std::vector<Index>& tokens,
                              const std::function<void(std::string_view)>& encode_rest) const {
  const auto is_word = [](std::string_view next) { return !next.empty() && is_word_character(code_point(next)); };
  std::size_t done = 0;
  for (std::size_t at = 0; at < text.size() && !sizes_.empty(); ++at) {
    if (!first_bytes_[static_cast<unsigned char>(text[at])]) continue;
    std::size_t size = 0;
    const AddedToken* token = longest_at(text.substr(at), size);
    if (token == nullptr) continue;
    const std::string_view after = text.substr(at + size);
    if (token->single_word && (is_word(last_character(text.substr(0, at))) || is_word(after))) {
      at += size - 1;
      continue;
    }
    const std::string_view before = text.substr(done, at - done);
    encode_rest(token->lstrip ? strip_right(before) : before);
    tokens.push_back(token->id);
    done = text.size() - (token->rstrip ? strip_left(after) : after).size();
    at = done - 1;
  }
  encode_rest(text.substr(done));
}

}  // namespace spantrain::inline data
