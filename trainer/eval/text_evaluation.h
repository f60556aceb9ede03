// Perplexity and loss by position, on consecutive pieces of a text.
#pragma once

#include <filesystem>
#include <functional>
#include <optional>
#include <span>
#include <vector>

#include "data/tokenizer.h"
#include "layers/model.h"
#include "trainer/report/score_record.h"

namespace spantrain::inline eval {

// A text, tokenized whole. A folder or RULER's essay JSON is read as a haystack is. An empty path stands for the part
// of the default prose that training never reads.
struct TokenizedText {
  TokenizedText(const std::filesystem::path& path, const Tokenizer& tokenizer);

  std::string name;  // for messages
  std::vector<Index> tokens;
};

// The first pieces of a text at one length. Each is scored by itself, and its first token carries no loss.
class TextEvaluation {
 public:
  // Takes `samples` pieces, or else all that the text has. Refuses a text without a whole piece, and warns of one that
  // has fewer than `samples`.
  TextEvaluation(const TokenizedText& text, Index length, std::optional<Index> samples);

  Index length() const { return length_; }
  std::uint64_t digest() const;

  // Returns nothing as soon as should_stop() says so. Collective: the ranks take the pieces in turn, all stop if one
  // does, and the result does not depend on their number.
  std::optional<TextScore> score(const Model& model, const std::function<bool()>& should_stop) const;

 private:
  Index length_;
  std::vector<Index> tokens_;  // the pieces, end to end
};

// The cross-entropy of each token but the first, given those before it. The model reads `chunk` tokens at a time.
std::optional<std::vector<float>> token_losses(const Model& model, std::span<const Index> tokens, Index chunk,
                                               const std::function<bool()>& should_stop = {});

}  // namespace spantrain::inline eval
