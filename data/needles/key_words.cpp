#include "data/needles/key_words.h"

#include <algorithm>
#include <set>
#include <unordered_set>

#include "core/text.h"
#include "data/debian_files.h"

namespace spantrain::inline data {
namespace {

using WordSet = std::unordered_set<std::string>;

constexpr std::size_t kLongestKeyWord = 13;
constexpr std::size_t kLongestAcronym = 4;
constexpr Index kLargestWordList = Index{64} << 20;

std::string read_wordnet(std::string_view file) {
  return read_packaged(std::filesystem::path("/usr/share/wordnet") / file, "wordnet-base", "word lists (data.words)");
}

// The lines of a WordNet file, after its licence.
std::vector<std::string_view> records(std::string_view file) {
  auto lines = split(file, "\n");
  std::erase_if(lines, [](std::string_view line) { return line.empty() || line[0] == ' '; });
  return lines;
}

// Those with a sense that occurs more than once in WordNet's tagged texts. A record is "lemma%kind:... sense count".
WordSet common_lemmas(std::string_view kinds) {
  const std::string file = read_wordnet("cntlist.rev");
  WordSet lemmas;
  for (const std::string_view record : records(file)) {
    const std::size_t mark = record.find('%');
    if (!record.ends_with(" 1") && mark < record.size() - 1 && kinds.find(record[mark + 1]) != std::string_view::npos) {
      lemmas.emplace(record.substr(0, mark));
    }
  }
  return lemmas;
}

// A record is "offset file kind count word id word id ... pointers | gloss"; count is two hexadecimal digits.
std::vector<std::string_view> words_of(std::string_view synset) {
  const auto fields = split(synset.substr(0, synset.find('|')), " ");
  const std::size_t count = std::stoul(std::string(fields.at(3)), nullptr, 16);
  std::vector<std::string_view> words;
  for (std::size_t word = 0; word < count; ++word) {
    const std::string_view marked = fields.at(4 + 2 * word);
    words.push_back(marked.substr(0, marked.find('(')));
  }
  return words;
}

bool is_offensive(std::string_view synset) {
  constexpr std::string_view kSigns[] = {"offensive", "slur",    "obscen", "vulgar", "derogat",
                                         "disparag",  "pejorat", "sexual", "racial", " race"};
  return std::ranges::any_of(kSigns,
                             [&](std::string_view sign) { return synset.find(sign) != std::string_view::npos; });
}

// Lower case, with hyphens and spaces, or a short acronym: no name of a person, a place or a people.
bool is_ordinary(std::string_view word) {
  const auto only = [&](std::string_view letters) { return word.find_first_not_of(letters) == std::string_view::npos; };
  return word.size() >= 2 && ((word.size() <= kLongestKeyWord && only("abcdefghijklmnopqrstuvwxyz-_")) ||
                              (word.size() <= kLongestAcronym && only("ABCDEFGHIJKLMNOPQRSTUVWXYZ")));
}

// A word is left out if any one of its senses is offensive.
std::set<std::string> wordnet_words(std::string_view data_file, std::string_view kinds) {
  const WordSet common = common_lemmas(kinds);
  const std::string file = read_wordnet(data_file);
  std::set<std::string> words;
  WordSet offensive = {"colored", "cripple", "crippled", "raped", "retarded", "spic", "tit"};  // not marked as such
  for (const std::string_view synset : records(file)) {
    for (const std::string_view word : words_of(synset)) {
      if (!is_ordinary(word) || !common.contains(to_lower(word))) continue;
      std::string spaced = replace_all(word, "_", " ");
      if (is_offensive(synset)) offensive.insert(spaced);
      words.insert(std::move(spaced));
    }
  }
  std::erase_if(words, [&](const std::string& word) { return offensive.contains(word); });
  return words;
}

std::set<std::string> listed_words(const std::filesystem::path& path) {
  // What cannot be seen: no-break spaces from a web page, and the byte-order marks of lists that were joined.
  const std::string file =
      replace_all(replace_all(read_text(path, LineEnds::unify, kLargestWordList), "\u00A0", " "), "\uFEFF", "");
  std::set<std::string> words;
  for (const std::string_view line : split(file, "\n")) words.insert(collapse_spaces(line));
  words.erase("");
  require(!words.empty(), "{} holds no words; write one a line", path.string());
  return words;
}

}  // namespace

KeyWords read_key_words(const std::filesystem::path& adjectives, const std::filesystem::path& nouns) {
  const auto first = adjectives.empty() ? wordnet_words("data.adj", "35") : listed_words(adjectives);
  const auto second = nouns.empty() ? wordnet_words("data.noun", "1") : listed_words(nouns);
  return {{first.begin(), first.end()}, {second.begin(), second.end()}};
}

}  // namespace spantrain::inline data
