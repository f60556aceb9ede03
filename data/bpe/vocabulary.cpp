#include "data/bpe/vocabulary.h"

#include <algorithm>
#include <array>
#include <nlohmann/json.hpp>
#include <optional>
#include <unordered_map>

#include "core/index.h"
#include "core/text.h"
#include "core/utf8.h"

namespace spantrain {
namespace {

using Json = nlohmann::json;

constexpr Index kMostTokens = Index{1} << 24;
constexpr std::string_view kGpt2Pattern =
    R"('s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+)";

// The file spells each byte as a printable character: itself if it is one, else the next free one from U+0100.
class ByteSpelling {
 public:
  ByteSpelling() {
    bytes_.fill(-1);
    char32_t spare = 256;
    for (char32_t byte = 0; byte < 256; ++byte) {
      const bool printable = (byte > 0x20 && byte < 0x7F) || (byte > 0xA0 && byte != 0xAD);
      characters_[byte] = printable ? byte : spare++;
      bytes_[characters_[byte]] = static_cast<int>(byte);
    }
  }

  std::string spell(std::string_view bytes) const {
    std::string text;
    for (const char byte : bytes) append_utf8(text, characters_[static_cast<unsigned char>(byte)]);
    return text;
  }

  std::optional<std::string> read(std::string_view utf8) const {
    std::string bytes;
    for (std::size_t at = 0; at < utf8.size(); ++at) {
      std::size_t character = static_cast<unsigned char>(utf8[at]);
      if (character >= 0xE0) return std::nullopt;
      if (character >= 0x80) character = (character & 0x1F) << 6 | (utf8[++at] & 0x3F);
      if (character >= bytes_.size() || bytes_[character] < 0) return std::nullopt;
      bytes += static_cast<char>(bytes_[character]);
    }
    return bytes;
  }

 private:
  std::array<char32_t, 256> characters_{};
  std::array<int, 512> bytes_{};
};

const std::string& text_of(const Json& value) { return value.get_ref<const std::string&>(); }

bool is_set(const Json& object, const char* key) {
  const auto found = object.find(key);
  return found != object.end() && !found->is_null() && *found != false && *found != "" && *found != 0;
}

void refuse_settings(const Json& object, std::string_view where, std::initializer_list<const char*> keys) {
  for (const char* key : keys) require(!is_set(object, key), "{}{} is set, which is not supported", where, key);
}

TokenId read_id(const Json& id, std::string_view token) {
  require(id.is_number_unsigned() && id.get<std::uint64_t>() < kMostTokens,
          "the id of '{}' is not a whole number from 0 to {}", token, kMostTokens - 1);
  return id.get<TokenId>();
}

std::string read_split_pattern(const Json& step) {
  const std::string& type = text_of(step.at("type"));
  if (type == "Digits") return is_set(step, "individual_digits") ? R"(\p{N})" : R"(\p{N}+)";
  require(type == "Split", "the pre_tokenizer {} is not supported here; only Split and Digits may precede ByteLevel",
          type);
  require(step.at("behavior") == "Isolated" && step.at("pattern").contains("Regex"),
          "a Split pre_tokenizer is supported only with a Regex pattern and the behavior Isolated");
  refuse_settings(step, "pre_tokenizer.", {"invert"});
  return text_of(step.at("pattern").at("Regex"));
}

std::vector<std::string> read_split_patterns(const Json& file) {
  require(is_set(file, "pre_tokenizer"), "there is no pre_tokenizer; only byte-level BPE is supported");
  const Json& top = file.at("pre_tokenizer");
  std::span<const Json> steps(&top, 1);
  if (top.at("type") == "Sequence") steps = top.at("pretokenizers").get_ref<const Json::array_t&>();
  require(!steps.empty() && steps.back().at("type") == "ByteLevel",
          "the pre_tokenizer ends in {}, not ByteLevel; only byte-level BPE is supported",
          steps.empty() ? "nothing" : text_of(steps.back().at("type")));
  refuse_settings(steps.back(), "pre_tokenizer.", {"add_prefix_space"});
  std::vector<std::string> patterns;
  for (const Json& step : steps.first(steps.size() - 1)) patterns.push_back(read_split_pattern(step));
  if (steps.back().value("use_regex", true)) patterns.emplace_back(kGpt2Pattern);
  return patterns;
}

std::vector<AddedToken> read_added_tokens(const Json& file) {
  std::vector<AddedToken> added;
  if (!is_set(file, "added_tokens")) return added;
  for (const Json& token : file.at("added_tokens")) {
    const std::string& text = text_of(token.at("content"));
    require(!text.empty(), "an added token is empty");
    refuse_settings(token, fmt::format("the added token '{}': ", text), {"single_word", "lstrip", "rstrip"});
    added.push_back({text, read_id(token.at("id"), text), is_set(token, "special"), is_set(token, "normalized")});
  }
  return added;
}

// A pair in new files, "left right" in old ones.
std::vector<std::string_view> halves_of(const Json& merge) {
  if (merge.is_string()) return split(text_of(merge), " ");
  std::vector<std::string_view> halves;
  for (const Json& half : merge) halves.emplace_back(text_of(half));
  return halves;
}

void read_model(const Json& model, Vocabulary& vocabulary) {
  const std::string type = model.value("type", "BPE");
  require(type == "BPE", "the model is {}; only byte-level BPE is supported", type);
  refuse_settings(model, "model.", {"dropout", "continuing_subword_prefix", "end_of_word_suffix", "byte_fallback"});
  vocabulary.ignore_merges = is_set(model, "ignore_merges");

  const ByteSpelling spelling;
  std::unordered_map<std::string_view, TokenId> ids;
  ids.reserve(model.at("vocab").size());
  for (const auto& [token, value] : model.at("vocab").get_ref<const Json::object_t&>()) {
    const TokenId id = ids[token] = read_id(value, token);
    if (auto bytes = spelling.read(token)) {
      vocabulary.entries.push_back({std::move(*bytes), id});
    } else {
      require(std::ranges::find(vocabulary.added, id, &AddedToken::id) != vocabulary.added.end(),
              "the token '{}' is not spelt in bytes; only byte-level BPE is supported", token);
    }
  }

  const auto id_of = [&](std::string_view token) {
    const auto found = ids.find(token);
    require(found != ids.end(), "merge {} needs '{}', which is not in the vocab", vocabulary.merges.size() + 1, token);
    return found->second;
  };
  for (const Json& merge : model.at("merges").get_ref<const Json::array_t&>()) {
    const auto halves = halves_of(merge);
    require(halves.size() == 2, "merge {} is not two tokens", vocabulary.merges.size() + 1);
    vocabulary.merges.push_back({id_of(halves[0]), id_of(halves[1]), id_of(std::string(halves[0]).append(halves[1]))});
  }
}

Json byte_level() {
  return {{"type", "ByteLevel"}, {"add_prefix_space", false}, {"trim_offsets", true}, {"use_regex", false}};
}

}  // namespace

Vocabulary parse_tokenizer_json(std::string_view json) {
  try {
    const Json file = Json::parse(json);
    require(file.contains("model"), "this is not a tokenizer.json: it has no model");
    // A post_processor only puts special tokens in, and encoding never does.
    refuse_settings(file, "", {"normalizer", "truncation", "padding"});
    require(!is_set(file, "decoder") || file.at("decoder").at("type") == "ByteLevel",
            "the decoder is not ByteLevel; only byte-level BPE is supported");
    Vocabulary vocabulary;
    vocabulary.split_patterns = read_split_patterns(file);
    vocabulary.added = read_added_tokens(file);
    read_model(file.at("model"), vocabulary);
    return vocabulary;
  } catch (const Json::exception& error) {
    throw InputError("this is not a valid tokenizer.json: {:.300}", error.what());
  }
}

std::string format_tokenizer_json(const Vocabulary& vocabulary) {
  Json file = {{"version", "1.0"}, {"added_tokens", Json::array()}, {"decoder", byte_level()}};
  for (const char* unused : {"truncation", "padding", "normalizer", "post_processor"}) file[unused] = nullptr;

  Json steps = Json::array();
  for (const std::string& pattern : vocabulary.split_patterns) {
    steps.push_back(
        {{"type", "Split"}, {"pattern", {{"Regex", pattern}}}, {"behavior", "Isolated"}, {"invert", false}});
  }
  steps.push_back(byte_level());
  file["pre_tokenizer"] = {{"type", "Sequence"}, {"pretokenizers", std::move(steps)}};

  Json& model =
      file["model"] = {{"type", "BPE"}, {"ignore_merges", vocabulary.ignore_merges}, {"merges", Json::array()}};
  for (const AddedToken& token : vocabulary.added) {
    model["vocab"][token.text] = token.id;
    file["added_tokens"].push_back({{"id", token.id},
                                    {"content", token.text},
                                    {"single_word", false},
                                    {"lstrip", false},
                                    {"rstrip", false},
                                    {"normalized", token.normalized},
                                    {"special", token.special}});
  }
  const ByteSpelling spelling;
  std::unordered_map<TokenId, std::string> spelt;
  for (const auto& [bytes, id] : vocabulary.entries) model["vocab"][spelt[id] = spelling.spell(bytes)] = id;
  // As strings, which every version of the tokenizers library reads.
  for (const Merge& merge : vocabulary.merges) model["merges"].push_back(spelt[merge.left] + " " + spelt[merge.right]);
  return file.dump(1) + "\n";
}

}  // namespace spantrain
