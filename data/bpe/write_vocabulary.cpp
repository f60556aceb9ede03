#include <nlohmann/json.hpp>
#include <unordered_map>

#include "data/bpe/byte_spelling.h"
#include "data/bpe/vocabulary.h"

namespace spantrain::inline data {
namespace {

using nlohmann::json;

json byte_level() {
  return {{"type", "ByteLevel"}, {"add_prefix_space", false}, {"trim_offsets", true}, {"use_regex", false}};
}

}  // namespace

std::string format_tokenizer_json(const Vocabulary& vocabulary) {
  json file = {{"version", "1.0"}, {"added_tokens", json::array()}, {"decoder", byte_level()}};
  for (const char* unused : {"truncation", "padding", "normalizer", "post_processor"}) file[unused] = nullptr;

  json steps = json::array();
  for (const std::string& pattern : vocabulary.split_patterns) {
    steps.push_back(
        {{"type", "Split"}, {"pattern", {{"Regex", pattern}}}, {"behavior", "Isolated"}, {"invert", false}});
  }
  steps.push_back(byte_level());
  file["pre_tokenizer"] = {{"type", "Sequence"}, {"pretokenizers", std::move(steps)}};

  json& model =
      file["model"] = {{"type", "BPE"}, {"ignore_merges", vocabulary.ignore_merges}, {"merges", json::array()}};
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

}  // namespace spantrain::inline data
