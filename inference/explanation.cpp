#include "inference/explanation.h"

#include <algorithm>
#include <vector>

#include "core/terminal.h"
#include "core/text.h"

namespace spantrain::inline inference {
namespace {

// Mamba carries information forward, so the text that made the search choose an anchor tends to precede it. The excerpt
// therefore shows more text before the anchor than after.
constexpr Index kBytesBeforeAnchor = 44;
constexpr Index kBytesAfterAnchor = 12;
constexpr Index kTextLineBytes = 96;

class Explainer {
 public:
  Explainer(const Tokenizer& tokenizer, std::span<const Index> prompt, std::span<const Choice> choices)
      : tokenizer_(tokenizer), tokens_(prompt.begin(), prompt.end()) {
    for (const Choice& choice : choices) tokens_.push_back(choice.token);
  }

  std::string choice_at(Index position, const AttentionTrace& trace) const {
    std::string text =
        highlighted(fmt::format("position {}: \"{}\"", position, text_of({position, position + 1})), stdout);
    text += '\n';
    for (const LayerTrace& layer : trace) text += layer_lines(layer);
    return text;
  }

  // Lines start at words where there are any, so that a value can be searched for.
  std::string passage(Range keys) const {
    std::string text;
    for (Range line{keys.begin, keys.begin}; line.end < keys.end; line.begin = line.end) {
      Index bytes = 0;
      do {
        bytes += size_of(line.end++);
      } while (line.end < keys.end &&
               (bytes < kTextLineBytes || (!is_word_start(line.end) && bytes < 2 * kTextLineBytes)));
      text += fmt::format("{:>9}  {}\n", line.begin, text_of(line));
    }
    return text;
  }

 private:
  Index size_of(Index position) const { return std::ssize(tokenizer_.bytes_of(tokens_[position])); }
  bool is_word_start(Index position) const { return tokenizer_.bytes_of(tokens_[position]).starts_with(' '); }

  std::string text_of(Range keys) const {
    std::string bytes;
    for (Index position = keys.begin; position < keys.end; ++position) bytes += tokenizer_.bytes_of(tokens_[position]);
    return printable_line(bytes);
  }

  std::string excerpt(const ChosenSpan& span) const {
    Range before{span.anchor, span.anchor};
    Range after{span.anchor + 1, span.anchor + 1};
    for (Index bytes = 0; bytes < kBytesBeforeAnchor && before.begin > span.keys.begin;)
      bytes += size_of(--before.begin);
    for (Index bytes = 0; bytes < kBytesAfterAnchor && after.end < span.keys.end;) bytes += size_of(after.end++);
    return fmt::format("{}{}{}{}{}", before.begin > span.keys.begin ? "..." : "", text_of(before),
                       highlighted(fmt::format("[{}]", text_of({before.end, after.begin})), stdout), text_of(after),
                       after.end < span.keys.end ? "..." : "");
  }

  std::string layer_lines(const LayerTrace& layer) const {
    const std::vector<HeadTrace>& heads = layer.rows.back();
    const Range window = heads.front().window;
    std::string spans;
    for (std::size_t head = 0; head < heads.size(); ++head) {
      for (const ChosenSpan& span : heads[head].spans) {
        spans += fmt::format("    head {}  span {:<13}  anchor {:<6}  gate {:.2f}  {}\n", head,
                             fmt::format("{}-{}", span.keys.begin, span.keys.end - 1), span.anchor, span.gate,
                             excerpt(span));
      }
    }
    const std::string keys = window.empty() ? "no window" : fmt::format("window {}-{}", window.begin, window.end - 1);
    const std::string_view remark = !spans.empty()      ? ""
                                    : window.begin == 0 ? ", which is every key; no span"
                                                        : "; no span";
    return fmt::format("  layer {}  {}{}\n{}", layer.layer, keys, remark, spans);
  }

  const Tokenizer& tokenizer_;
  std::vector<Index> tokens_;
};

// The positions that any chosen span covers, as sorted, disjoint ranges.
std::vector<Range> stretches_chosen(std::span<const Choice> choices) {
  std::vector<Range> spans;
  for (const Choice& choice : choices) {
    for (const LayerTrace& layer : choice.trace) {
      for (const HeadTrace& head : layer.rows.back()) {
        for (const ChosenSpan& span : head.spans) spans.push_back(span.keys);
      }
    }
  }
  std::ranges::sort(spans, {}, &Range::begin);
  std::vector<Range> stretches;
  for (const Range span : spans) {
    if (stretches.empty() || span.begin > stretches.back().end) stretches.push_back(span);
    stretches.back().end = std::max(stretches.back().end, span.end);
  }
  return stretches;
}

}  // namespace

std::string explain_choices(const Tokenizer& tokenizer, std::span<const Index> prompt,
                            std::span<const Choice> choices) {
  if (choices.empty()) return "No token was generated, so no span was chosen.\n";
  if (choices.front().trace.empty()) return "This model has no attention layer, so no span was chosen.\n";
  const Explainer explainer(tokenizer, prompt, choices);
  std::string text = "What attention read to choose each token. Positions count from 0; an anchor is in [brackets].\n";
  Index position = std::ssize(prompt);
  for (const Choice& choice : choices) text += fmt::format("\n{}", explainer.choice_at(position++, choice.trace));
  for (const Range stretch : stretches_chosen(choices)) {
    const std::string title = fmt::format("text of the spans within {}-{}", stretch.begin, stretch.end - 1);
    text += fmt::format("\n{}\n{}", highlighted(title, stdout), explainer.passage(stretch));
  }
  return text;
}

}  // namespace spantrain::inline inference
