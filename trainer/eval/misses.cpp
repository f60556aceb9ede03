#include "trainer/eval/misses.h"

#include <algorithm>
#include <optional>

#include "core/text.h"
#include "core/utf8.h"
#include "data/needles/wording.h"

namespace spantrain::inline eval {
namespace {

// A word that starts with this many characters of an output is an attempt at it, wherever it stands.
constexpr std::size_t kTellingStart = 3;
// Two needles count as having the same needle key if this many bytes at the end of their keys match.
constexpr std::size_t kKeyEndBytes = 11;

// Of lower-case text.
bool is_word_byte(char byte) {
  return (byte >= 'a' && byte <= 'z') || (byte >= '0' && byte <= '9') || static_cast<unsigned char>(byte) >= 0x80;
}

std::size_t shared_start(std::string_view a, std::string_view b) { return std::ranges::mismatch(a, b).in1 - a.begin(); }

// A word of a prediction, or a whole output.
struct SaidItem {
  std::size_t begin;
  std::size_t end;
  std::optional<std::size_t> output;  // the one that it is, unless that has been said before
};

std::vector<SaidItem> items_said(std::string_view said, std::vector<std::string> unsaid) {
  std::vector<SaidItem> items;
  for (std::size_t at = 0; at < said.size();) {
    const std::string_view rest = said.substr(at);
    const auto output = std::ranges::find_if(
        unsaid, [rest](const std::string& text) { return !text.empty() && rest.starts_with(text); });
    std::size_t size = 1;
    if (output != unsaid.end()) {
      size = output->size();
      items.push_back({at, at + size, output - unsaid.begin()});
      output->clear();
    } else if (is_word_byte(rest.front())) {
      while (size < rest.size() && (is_word_byte(rest[size]) || rest[size] == '-')) ++size;
      if (rest.substr(0, size) != "and") items.push_back({at, at + size, std::nullopt});
    }
    at += size;
  }
  return items;
}

// Whether the first `count` items are the first outputs, and any other outputs follow in their order.
bool keeps_order(std::span<const SaidItem> items, std::size_t count) {
  std::vector<std::size_t> outputs;
  for (std::size_t i = 0; i < items.size(); ++i) {
    if (i < count && items[i].output != i) return false;
    if (const auto& output = items[i].output) outputs.push_back(*output);
  }
  return std::ranges::is_sorted(outputs);
}

// Where one more item would have started.
std::size_t after_last_item(std::string_view said, std::span<const SaidItem> items) {
  std::size_t at = items.empty() ? 0 : items.back().end;
  for (const char separator : {':', ',', ' '}) {
    if (at < said.size() && said[at] == separator) ++at;
  }
  return at;
}

// The bytes at which `value` stands in `text`: as a word of its own, or failing that at all. Both are in lower case.
std::vector<Index> places_in_text(std::string_view text, std::string_view value) {
  std::vector<Index> alone;
  std::vector<Index> inside;
  for (std::size_t at = text.find(value); at != std::string_view::npos; at = text.find(value, at + value.size())) {
    const std::size_t end = at + value.size();
    const bool touches = (at > 0 && is_word_byte(text[at - 1])) || (end < text.size() && is_word_byte(text[end]));
    (touches ? inside : alone).push_back(static_cast<Index>(at));
  }
  return alone.empty() ? inside : alone;
}

// The end of the key, if `before` ends as a needle of any wording does up to its value. It is in lower case.
std::string_view end_of_key(std::string_view before) {
  for (const std::string& name : wording_names()) {
    const std::string link = to_lower(wording_of(needle_task("niah_multivalue"), name).key_to_value) + " ";
    if (before.ends_with(link) && before.size() >= link.size() + kKeyEndBytes)
      return before.substr(before.size() - link.size() - kKeyEndBytes, kKeyEndBytes);
  }
  return "";
}

// Sorts the outputs as the answer should give them. The values of one needle key always follow the order of the text.
void put_in_due_order(std::vector<std::string>& outputs, std::string_view text, AnswerOrder order) {
  const auto place = [text](const std::string& output) {
    const std::vector<Index> places = places_in_text(text, to_lower(output));
    return places.empty() ? std::size_t{0} : static_cast<std::size_t>(places.front());
  };
  const auto key_end = [&](const std::string& output) { return end_of_key(text.substr(0, place(output))); };
  const std::string_view first = key_end(outputs.front());
  const auto shares_key = [&](const std::string& output) { return key_end(output) == first; };
  const bool has_one_key = !first.empty() && std::ranges::all_of(outputs, shares_key);
  if (has_one_key || order == AnswerOrder::text) std::ranges::sort(outputs, {}, place);
}

// The tokens that hold `size` bytes from each of the rising `places`.
std::vector<Range> tokens_at_places(const Tokenizer& tokenizer, std::span<const Index> tokens,
                                    std::span<const Index> places, Index size) {
  Index token = 0;
  Index token_end = std::ssize(tokenizer.bytes_of(tokens.front()));
  const auto token_holding = [&](Index byte) {
    while (token_end <= byte) token_end += std::ssize(tokenizer.bytes_of(tokens[++token]));
    return token;
  };
  std::vector<Range> ranges;
  for (const Index place : places) ranges.push_back({token_holding(place), token_holding(place + size - 1) + 1});
  return ranges;
}

// The index of the token that holds this byte of the decoded text, or the number of tokens if none does.
Index token_that_says(const Tokenizer& tokenizer, std::span<const Index> tokens, std::size_t byte) {
  Utf8Stream stream;
  std::size_t said = 0;
  for (Index token = 0; token < std::ssize(tokens); ++token) {
    said += stream.push(tokenizer.bytes_of(tokens[token])).size();
    if (said > byte) return token;
  }
  return std::ssize(tokens);
}

// Whether the head sees the whole needle. As for the hit rate, the part of the needle outside the window must lie
// within a single span.
bool head_holds(const HeadTrace& head, Range needle) {
  const Range outside{needle.begin, std::min(needle.end, head.window.begin)};
  return outside.empty() ||
         std::ranges::any_of(head.spans, [outside](const ChosenSpan& span) { return span.keys.holds(outside); });
}

bool any_head_holds(const AttentionTrace& trace, Range needle) {
  return std::ranges::any_of(trace, [needle](const LayerTrace& layer) {
    return std::ranges::any_of(layer.rows.back(), [needle](const HeadTrace& head) { return head_holds(head, needle); });
  });
}

}  // namespace

std::string_view name_of(MissKind kind) {
  return kind == MissKind::routing ? "routing" : kind == MissKind::reading ? "reading" : "no_needle";
}

WrongTurn first_wrong_turn(std::string_view prediction, std::span<const std::string> outputs) {
  const std::string said = to_lower(prediction);
  std::vector<std::string> wanted;
  std::vector<std::size_t> missing;
  for (const std::string& output : outputs) {
    if (said.find(wanted.emplace_back(to_lower(output))) == std::string::npos) missing.push_back(wanted.size() - 1);
  }
  ensure(!missing.empty(), "a prediction that holds every output did not go wrong");
  const std::size_t due = missing.front();
  const auto turn_in = [&](const SaidItem& item, std::size_t output) {
    return WrongTurn{output, item.begin + shared_start(std::string_view(said).substr(item.begin), wanted[output])};
  };
  const auto attempts = [&](const SaidItem& item, std::size_t output) {
    return !item.output && turn_in(item, output).byte >= item.begin + kTellingStart;
  };

  const std::vector<SaidItem> items = items_said(said, wanted);
  const auto stray = std::ranges::find_if(items, [](const SaidItem& item) { return !item.output; });
  for (const std::size_t output : missing) {
    if (stray != items.end() && attempts(*stray, output)) return turn_in(*stray, output);
  }
  for (const SaidItem& item : items) {
    if (attempts(item, due)) return turn_in(item, due);
  }
  // No word resembles the missing output. If the others came in order, blame the word in the place where it was due.
  if (due < items.size() && keeps_order(items, due)) return turn_in(items[due], due);
  return stray != items.end() ? turn_in(*stray, due) : WrongTurn{due, after_last_item(said, items)};
}

Miss diagnose_miss(const Tokenizer& tokenizer, std::span<const Index> prompt, std::span<const Index> prediction,
                   std::span<const Choice> choices, std::vector<std::string> outputs, AnswerOrder order) {
  const std::string text = to_lower(tokenizer.decode(prompt));
  if (outputs.size() > 1) put_in_due_order(outputs, text, order);
  const WrongTurn turn = first_wrong_turn(tokenizer.decode(prediction), outputs);
  // A prediction that ran into the limit has no end token to blame.
  Miss miss{MissKind::no_needle, outputs[turn.output],
            std::min(token_that_says(tokenizer, prediction, turn.byte), std::ssize(choices) - 1)};

  const std::vector<Index> places = places_in_text(text, to_lower(miss.output));
  if (places.empty()) return miss;
  const auto was_in_view = [&](Range needle) { return any_head_holds(choices[miss.token].trace, needle); };
  const bool in_view =
      std::ranges::any_of(tokens_at_places(tokenizer, prompt, places, std::ssize(miss.output)), was_in_view);
  miss.kind = in_view ? MissKind::reading : MissKind::routing;
  return miss;
}

}  // namespace spantrain::inline eval
