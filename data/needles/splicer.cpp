#include "data/needles/splicer.h"

#include <utility>

#include "core/text.h"

namespace spantrain::inline data {

bool starts_word(const Tokenizer& tokenizer, std::span<const Index> tokens, Index at) {
  return tokenizer.bytes_of(tokens[at]).starts_with(' ') && !is_space(tokenizer.bytes_of(tokens[at - 1]).back());
}

Splicer::Splicer(const Tokenizer& tokenizer, Index capacity) : tokenizer_(tokenizer) { tokens_.reserve(capacity); }

void Splicer::write(std::span<const Index> tokens) {
  const Index size = std::ssize(tokens);
  Index second_word = 1;
  while (second_word < size && !starts_word(tokenizer_, tokens, second_word)) ++second_word;
  if (second_word >= size) return write_as_text(tokens);
  Index last_word = size - 1;
  while (!starts_word(tokenizer_, tokens, last_word)) --last_word;

  write_as_text(tokens.first(second_word));
  cut();
  tokens_.insert(tokens_.end(), tokens.begin() + second_word, tokens.begin() + last_word);
  write_as_text(tokens.subspan(last_word));
}

void Splicer::write_trimmed(std::span<const Index> tokens) {
  std::string_view first = tokenizer_.bytes_of(tokens.front());
  while (!first.empty() && is_space(first.front())) first.remove_prefix(1);
  write(first);
  write(tokens.subspan(1));
  while (!pending_.empty() && is_space(pending_.back())) pending_.pop_back();
}

Index Splicer::cut() {
  tokenizer_.encode(pending_, tokens_);
  pending_.clear();
  return std::ssize(tokens_);
}

std::vector<Index> Splicer::finish() {
  cut();
  return std::move(tokens_);
}

void Splicer::write_as_text(std::span<const Index> tokens) {
  for (const Index token : tokens) pending_ += tokenizer_.bytes_of(token);
}

}  // namespace spantrain::inline data
