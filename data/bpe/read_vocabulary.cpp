// A real tokenizer.json holds 400,000 strings and pairs, which simdjson reads many times faster than nlohmann's parser.
#include <simdjson.h>

#include <algorithm>
#include <array>
#include <map>
#include <set>
#include <span>

#include "core/index.h"
#include "data/bpe/byte_spelling.h"
#include "data/bpe/splitter.h"
#include "data/bpe/token_table.h"
#include "data/bpe/vocabulary.h"
#include "data/json_lines.h"

namespace spantrain::inline data {
namespace {

using Element = simdjson::dom::element;
using List = simdjson::dom::array;
using Object = simdjson::dom::object;
using Text = std::string_view;

constexpr std::uint64_t kMostTokens = 1 << 24;
// Encoding recurses over the steps.
constexpr std::size_t kMostSplitSteps = 64;
constexpr std::size_t kLongestReplacement = 16;

bool has(Element object, Text key) { return object[key].error() == simdjson::SUCCESS; }

template <class Value>
Value field(Element object, Text key) {
  Value value{};
  require(object[key].get(value) == simdjson::SUCCESS,
          "this is not a valid tokenizer.json: '{}' is missing or of the wrong type", key);
  return value;
}

// Whether it is there, and is not null, false, 0 or "".
bool is_set(Element object, Text key) {
  if (!has(object, key)) return false;
  const Element value = object[key];
  if (value.is_bool()) return value.get_bool();
  if (value.is_number()) return value.get_double().value() != 0;
  return value.is_string() ? !value.get_string().value().empty() : !value.is_null();
}

void refuse_settings(Element object, Text where, std::initializer_list<Text> keys) {
  for (const Text key : keys) require(!is_set(object, key), "{}{} is set, which is not supported", where, key);
}

TokenId read_id(Element value, Text token) {
  std::uint64_t id = 0;
  require(value.get(id) == simdjson::SUCCESS && id < kMostTokens, "the id of '{}' is not a whole number from 0 to {}",
          token, kMostTokens - 1);
  return static_cast<TokenId>(id);
}

std::string read_split_pattern(Element step) {
  const auto type = field<Text>(step, "type");
  if (type == "Digits") return is_set(step, "individual_digits") ? R"(\p{N})" : R"(\p{N}+)";
  require(type == "Split", "the pre_tokenizer {} is not supported here; only Split and Digits may precede ByteLevel",
          type);
  const auto pattern = field<Element>(step, "pattern");
  require(field<Text>(step, "behavior") == "Isolated" && has(pattern, "Regex"),
          "a Split pre_tokenizer is supported only with a Regex pattern and the behavior Isolated");
  refuse_settings(step, "pre_tokenizer.", {"invert"});
  return std::string(field<Text>(pattern, "Regex"));
}

std::vector<std::string> read_split_patterns(Element file) {
  require(is_set(file, "pre_tokenizer"), "there is no pre_tokenizer; only byte-level BPE is supported");
  const auto top = field<Element>(file, "pre_tokenizer");
  std::vector<Element> steps;
  if (field<Text>(top, "type") == "Sequence") {
    for (const Element step : field<List>(top, "pretokenizers")) steps.push_back(step);
  } else {
    steps.push_back(top);
  }
  require(steps.size() <= kMostSplitSteps, "the pre_tokenizer has more than {} steps", kMostSplitSteps);
  const Text last = steps.empty() ? "nothing" : field<Text>(steps.back(), "type");
  require(last == "ByteLevel", "the pre_tokenizer ends in {}, not ByteLevel; only byte-level BPE is supported", last);
  refuse_settings(steps.back(), "pre_tokenizer.", {"add_prefix_space"});
  std::vector<std::string> patterns;
  for (const Element step : std::span(steps).first(steps.size() - 1)) patterns.push_back(read_split_pattern(step));
  if (!has(steps.back(), "use_regex") || field<bool>(steps.back(), "use_regex")) patterns.emplace_back(kGpt2Pattern);
  return patterns;
}

NormalizerStep read_replacement(Element step) {
  const auto pattern = field<Element>(step, "pattern");
  const auto content = field<Text>(step, "content");
  require(is_set(pattern, "String") && content.size() <= kLongestReplacement,
          "the normalizer Replace is supported only from a String to at most {} bytes", kLongestReplacement);
  return {NormalizerStep::Kind::replace, std::string(field<Text>(pattern, "String")), std::string(content)};
}

void read_normalizer(Element step, std::vector<NormalizerStep>& steps) {
  using Kind = NormalizerStep::Kind;
  static const std::map<Text, Kind> kinds = {{"NFC", Kind::nfc},
                                             {"NFD", Kind::nfd},
                                             {"NFKC", Kind::nfkc},
                                             {"NFKD", Kind::nfkd},
                                             {"Lowercase", Kind::lowercase},
                                             {"StripAccents", Kind::strip_accents}};
  require(steps.size() < kMostSplitSteps, "the normalizer has more than {} steps", kMostSplitSteps);
  const auto type = field<Text>(step, "type");
  if (type == "Sequence") {
    for (const Element inner : field<List>(step, "normalizers")) read_normalizer(inner, steps);
  } else if (type == "Strip") {
    if (is_set(step, "strip_left")) steps.push_back({Kind::strip_left});
    if (is_set(step, "strip_right")) steps.push_back({Kind::strip_right});
  } else if (type == "Replace") {
    steps.push_back(read_replacement(step));
  } else {
    require(kinds.contains(type), "the normalizer {} is not supported", type);
    steps.push_back({kinds.at(type)});
  }
}

// What a post-processor puts after the text is left out: a prompt must not end, and a document gets the model's end
// token.
void read_begin_tokens(Element processor, std::vector<TokenId>& tokens) {
  const auto type = field<Text>(processor, "type");
  if (type == "Sequence") {
    for (const Element inner : field<List>(processor, "processors")) read_begin_tokens(inner, tokens);
  } else if (type == "RobertaProcessing" || type == "BertProcessing") {
    tokens.push_back(read_id(field<List>(processor, "cls").at(1), "cls"));
  } else if (type == "TemplateProcessing") {
    for (const Element piece : field<List>(processor, "single")) {
      if (!has(piece, "SpecialToken")) break;
      const auto name = field<Text>(piece["SpecialToken"], "id");
      const auto token = field<Element>(field<Element>(processor, "special_tokens"), name);
      for (const Element id : field<List>(token, "ids")) tokens.push_back(read_id(id, name));
      require(tokens.size() <= kMostSplitSteps, "the post_processor adds more than {} tokens", kMostSplitSteps);
    }
  } else {
    require(type == "ByteLevel", "the post_processor {} is not supported", type);
  }
}

std::vector<AddedToken> read_added_tokens(Element file) {
  std::vector<AddedToken> added;
  if (!is_set(file, "added_tokens")) return added;
  for (const Element token : field<List>(file, "added_tokens")) {
    const auto text = field<Text>(token, "content");
    require(!text.empty(), "an added token is empty");
    require(text.size() <= kLongestAddedToken, "the added token '{:.40}' has more than {} bytes", text,
            kLongestAddedToken);
    added.push_back({std::string(text), read_id(field<Element>(token, "id"), text), is_set(token, "special"),
                     is_set(token, "normalized"), is_set(token, "single_word"), is_set(token, "lstrip"),
                     is_set(token, "rstrip")});
  }
  return added;
}

// Returns the ids by the file's own spelling, which the merges use.
TokenTable read_entries(Object vocab, Vocabulary& vocabulary) {
  const std::size_t size = vocab.size();  // which saturates
  require(size < kMostTokens - 1, "the vocab has more than {} tokens", kMostTokens - 2);
  const ByteSpelling spelling;
  TokenTable ids(size);
  std::set<TokenId> added;
  for (const AddedToken& token : vocabulary.added) added.insert(token.id);
  vocabulary.entries.reserve(size);
  for (const auto [token, value] : vocab) {
    const TokenId id = read_id(value, token);
    ids.set(token, id);
    if (auto bytes = spelling.read(token)) {
      vocabulary.entries.push_back({std::move(*bytes), id});
    } else {
      require(added.contains(id), "the token '{}' is not spelt in bytes; only byte-level BPE is supported", token);
      vocabulary.unspelt_entries.push_back({std::string(token), id});
    }
  }
  return ids;
}

// A pair in new files, "left right" in old ones.
std::array<Text, 2> halves_of(Element merge, std::size_t number) {
  if (merge.is_string()) {
    const Text text = merge;
    require(std::ranges::count(text, ' ') == 1, "merge {} is not two tokens", number);
    return {text.substr(0, text.find(' ')), text.substr(text.find(' ') + 1)};
  }
  const List pair = merge;
  require(pair.size() == 2, "merge {} is not two tokens", number);
  return {pair.at(0).value(), pair.at(1).value()};
}

std::vector<Merge> read_merges(List list, const TokenTable& ids) {
  std::vector<Merge> merges;
  merges.reserve(list.size());
  const auto id_of = [&](Text token) {
    const std::optional<TokenId> id = ids.find(token);
    if (!id) throw InputError("merge {} needs '{}', which is not in the vocab", merges.size() + 1, token);
    return *id;
  };
  std::string both;
  for (const Element merge : list) {
    const auto [left, right] = halves_of(merge, merges.size() + 1);
    merges.push_back({id_of(left), id_of(right), id_of(both.assign(left).append(right))});
  }
  return merges;
}

void read_model(Element model, Vocabulary& vocabulary) {
  const Text type = has(model, "type") ? field<Text>(model, "type") : "BPE";
  require(type == "BPE", "the model is {}; only byte-level BPE is supported", type);
  refuse_settings(model, "model.", {"dropout", "continuing_subword_prefix", "end_of_word_suffix", "byte_fallback"});
  vocabulary.has_unknown_token = is_set(model, "unk_token");
  vocabulary.ignore_merges = is_set(model, "ignore_merges");
  const TokenTable ids = read_entries(field<Object>(model, "vocab"), vocabulary);
  vocabulary.merges = read_merges(field<List>(model, "merges"), ids);
}

// simdjson does not say where the fault is.
void explain_syntax(Text json) {
  try {
    check_json(json);
  } catch (const InputError& error) {
    throw InputError("this is not a valid tokenizer.json: {}", error.what());
  }
}

}  // namespace

Vocabulary parse_tokenizer_json(std::string_view json) {
  if (json.starts_with("\xEF\xBB\xBF")) json.remove_prefix(3);  // a byte-order mark
  try {
    simdjson::dom::parser parser;
    simdjson::simdjson_result<Element> parsed = parser.parse(json.data(), json.size());
    if (parsed.error() != simdjson::SUCCESS) explain_syntax(json);
    const Element file = parsed.value();
    require(has(file, "model"), "this is not a tokenizer.json: it has no model");
    // "truncation" and "padding" are left from the last call before saving: transformers applies neither unasked.
    require(!is_set(file, "decoder") || field<Text>(file["decoder"], "type") == "ByteLevel",
            "the decoder is not ByteLevel; only byte-level BPE is supported");
    Vocabulary vocabulary;
    if (is_set(file, "normalizer")) read_normalizer(file["normalizer"], vocabulary.normalizer);
    if (is_set(file, "post_processor")) read_begin_tokens(file["post_processor"], vocabulary.begin_tokens);
    vocabulary.split_patterns = read_split_patterns(file);
    vocabulary.added = read_added_tokens(file);
    read_model(file["model"], vocabulary);
    return vocabulary;
  } catch (const simdjson::simdjson_error& error) {
    throw InputError("this is not a valid tokenizer.json: {}", error.what());
  }
}

}  // namespace spantrain::inline data
