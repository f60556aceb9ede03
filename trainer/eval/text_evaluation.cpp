#include "trainer/eval/text_evaluation.h"

#include <algorithm>
#include <numeric>

#include "core/text.h"
#include "data/prompt_template.h"
#include "data/prose.h"
#include "distributed/ranks.h"
#include "inference/session.h"
#include "trainer/eval/eval_progress.h"

namespace spantrain::inline eval {
namespace {

constexpr Index kFirstRangeEnd = 64;
constexpr Index kScoredChunk = 8192;

std::string read_scored_text(const std::filesystem::path& path) {
  if (path.empty()) return read_prose(path, ProsePart::held_out);
  std::error_code unknown;
  const bool is_haystack =
      std::filesystem::is_directory(path, unknown) || to_lower(path.extension().string()) == ".json";
  return is_haystack ? read_prose(path, ProsePart::whole) : read_text(path);
}

// Each range ends at twice its start, but for the first and the last.
std::vector<PositionLoss> position_ranges(Index length) {
  std::vector<PositionLoss> ranges;
  for (Index from = 1; from < length; from = ranges.back().to)
    ranges.push_back({from, std::min(std::max(2 * from, kFirstRangeEnd), length)});
  return ranges;
}

}  // namespace

TokenizedText::TokenizedText(const std::filesystem::path& path, const Tokenizer& tokenizer)
    : name(path.empty() ? "the held-out default prose" : path.string()),
      tokens(tokenizer.encode(PromptTemplate("plain", tokenizer).apply(read_scored_text(path)))) {}

TextEvaluation::TextEvaluation(const TokenizedText& text, Index length, std::optional<Index> samples)
    : length_(length) {
  require(length >= 2, "a length of {} leaves no token to predict; a piece of a text needs at least 2", length);
  const Index pieces = std::ssize(text.tokens) / length;
  require(pieces > 0, "{} has {} tokens, too few for a length of {}; use a longer text or a shorter length", text.name,
          text.tokens.size(), length);
  if (samples > pieces) {
    tell(fmt::format("warning: {} has {} tokens, so a length of {} gets {} of the {} samples asked for", text.name,
                     text.tokens.size(), length, pieces, *samples));
  }
  tokens_.assign(text.tokens.begin(), text.tokens.begin() + std::min(pieces, samples.value_or(pieces)) * length);
}

std::uint64_t TextEvaluation::digest() const {
  std::uint64_t sum = length_;
  for (const Index token : tokens_) sum = Random(sum, "", token).bits();
  return sum;
}

std::optional<TextScore> TextEvaluation::score(const Model& model, const std::function<bool()>& should_stop) const {
  TextScore score{length_, std::ssize(tokens_) / length_, 0, position_ranges(length_)};
  const Index ranges = std::ssize(score.by_position);
  EvalProgress progress(score.samples, "loss", 4);
  for (Index first = 0; first < score.samples; first += world().size) {
    const Index count = std::min<Index>(world().size, score.samples - first);
    const bool has_piece = world().rank < count;
    std::optional<std::vector<float>> losses;
    if (has_piece)
      losses = token_losses(model, std::span(tokens_).subspan((first + world().rank) * length_, length_), kScoredChunk,
                            should_stop);
    model.join();
    if (on_any_rank(has_piece && !losses)) return std::nullopt;

    std::vector<double> sums(count * ranges);  // [piece, range]; each rank fills its own row
    for (Index range = 0; range < ranges && has_piece; ++range) {
      const PositionLoss& positions = score.by_position[range];
      sums[world().rank * ranges + range] =
          std::accumulate(losses->begin() + positions.from - 1, losses->begin() + positions.to - 1, 0.0);
    }
    sum_over_ranks(sums);
    for (Index i = 0; i < std::ssize(sums); ++i) score.by_position[i % ranges].loss += sums[i];
    for (auto row = sums.begin(); row != sums.end(); row += ranges)
      progress.add(std::accumulate(row, row + ranges, 0.0) / static_cast<double>(length_ - 1));
  }

  for (PositionLoss& range : score.by_position) {
    score.loss += range.loss / static_cast<double>(score.samples * (length_ - 1));
    range.loss /= static_cast<double>(score.samples * (range.to - range.from));
  }
  ensure(std::isfinite(score.loss), "the model's loss is not finite; its weights have diverged or are damaged");
  return score;
}

std::optional<std::vector<float>> token_losses(const Model& model, std::span<const Index> tokens, Index chunk,
                                               const std::function<bool()>& should_stop) {
  const Index count = std::ssize(tokens) - 1;
  Session session(model, {}, count);
  std::vector<float> losses;
  for (Index first = 0; first < count; first += chunk) {
    if (should_stop && should_stop()) return std::nullopt;
    const Index rows = std::min(chunk, count - first);
    const std::vector<float> part = session.score(tokens.subspan(first, rows), tokens.subspan(first + 1, rows));
    losses.insert(losses.end(), part.begin(), part.end());
  }
  return losses;
}

}  // namespace spantrain::inline eval
