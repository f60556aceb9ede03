#include "data/prose.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <vector>

#include "core/text.h"
#include "core/utf8.h"
#include "data/debian_files.h"
#include "data/files/list_files.h"
#include "data/json_lines.h"

namespace spantrain::inline data {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kSetting = "haystack (data.haystack, --haystack)";
// A haystack is cut between words, so this bounds what a sample leaves unfilled.
constexpr std::size_t kLongestWord = 100;

// Sentences from novels, newspapers and essays.
std::string mixed_sentences() {
  return read_packaged("/usr/share/dasher/training_english_GB.txt", "dasher-data", kSetting);
}

// Sayings, anecdotes and dialogue.
std::vector<std::string> fortunes() {
  std::vector<std::string> topics;
  for (const char* topic : {"art", "computers", "education", "food", "humorists", "law", "literature", "medicine",
                            "news", "people", "science", "sports", "wisdom", "work"}) {
    const std::string file = read_packaged(fs::path("/usr/share/games/fortunes") / topic, "fortunes", kSetting);
    std::string& text = topics.emplace_back();
    for (const std::string_view fortune : split(file, "\n%\n")) {
      const bool overstruck = fortune.find_first_of("\a\b") != std::string_view::npos;
      if (!overstruck) text.append(fortune).append(" ");
    }
  }
  return topics;
}

// Drops inline markup such as C<code> and I<stress>.
std::string without_pod_markup(std::string_view paragraph) {
  std::string text;
  Index open = 0;
  for (const char letter : paragraph) {
    if (letter == '<' && !text.empty() && text.back() >= 'A' && text.back() <= 'Z') {
      text.pop_back();
      ++open;
    } else if (letter == '>' && open > 0) {
      --open;
    } else {
      text += letter;
    }
  }
  return text;
}

fs::path perl_manual_folder() {
  std::error_code ignored;
  for (const auto& version : fs::directory_iterator("/usr/share/perl", ignored)) {
    if (fs::exists(version.path() / "pod/perlintro.pod", ignored)) return version.path() / "pod";
  }
  return "/usr/share/perl/5.36/pod";
}

// Technical explanation: the running text of Perl's tutorials, without their code.
std::vector<std::string> perl_tutorials() {
  const fs::path folder = perl_manual_folder();
  std::vector<std::string> pages;
  for (const char* page : {"faq1",   "faq2", "faq3",  "faq4",   "faq5", "faq6",   "faq7",     "faq8",   "faq9",
                           "gov",    "hack", "intro", "newmod", "obj",  "ootut",  "perf",     "policy", "port",
                           "reftut", "sec",  "style", "sub",    "syn",  "thrtut", "uniintro", "unitut"}) {
    const std::string file = read_packaged(folder / fmt::format("perl{}.pod", page), "perl-doc", kSetting);
    std::string& text = pages.emplace_back();
    for (const std::string_view paragraph : split(file, "\n\n")) {
      const bool running = !paragraph.empty() && paragraph[0] >= 'A' && paragraph[0] <= 'Z';
      const auto holds = [&](std::string_view markup) { return paragraph.find(markup) != std::string_view::npos; };
      if (running && !holds("<<") && !holds("E<") && !holds("X<")) text += without_pod_markup(paragraph) + " ";
    }
  }
  return pages;
}

std::vector<std::string> default_sources() {
  std::vector<std::string> sources = fortunes();
  sources.push_back(mixed_sentences());
  for (std::string& page : perl_tutorials()) sources.push_back(std::move(page));
  return sources;
}

std::string read_texts_of_rows(const fs::path& file) {
  std::string text;
  for_each_json_line(file, [&text](const JsonLine& line) {
    const bool has_text = line.value.contains("text") && line.value["text"].is_string();
    require(has_text, R"(a row of a haystack is {{"text": "..."}})");
    text.append(line.value["text"].get<std::string>()).append(" ");
    require(std::ssize(text) <= kLargestText, "the haystack is too large: the limit is {} MiB", kLargestText >> 20);
  });
  return text;
}

std::string read_essay_file(const fs::path& file, DataVersion version) {
  const std::string extension = format_extension(file);
  const bool is_packed = extension != to_lower(file.extension().string());
  const bool is_table = is_table_extension(extension) && extension != ".json";
  if (version != DataVersion::first && (is_packed || is_table)) return read_texts_of_rows(file);
  std::string text = read_text(file);
  if (extension != ".json") return text;
  if (trim(text).starts_with("[")) return read_texts_of_rows(file);
  const auto refusal = [&file](const std::exception& error) {
    return InputError(R"({}: a JSON haystack is {{"text": "..."}}: {:.300})", file.string(), error.what());
  };
  try {
    check_json(text);
    return nlohmann::json::parse(text).at("text").get<std::string>();
  } catch (const InputError& error) {
    throw refusal(error);
  } catch (const nlohmann::json::exception& error) {
    throw refusal(error);
  }
}

// Its files in the order of their paths, hidden ones aside.
std::string read_essay_folder(const fs::path& folder, DataVersion version) {
  std::vector<fs::path> files;
  std::uintmax_t bytes = 0;
  try {
    for (auto entry = fs::recursive_directory_iterator(folder); entry != fs::recursive_directory_iterator(); ++entry) {
      if (entry->path().filename().string().starts_with('.')) {
        entry.disable_recursion_pending();
      } else if (entry->is_regular_file()) {
        files.push_back(entry->path());
        bytes += entry->file_size();
        require(bytes <= kLargestText, "the haystack {} is too large: the limit is {} MiB; is it the right folder?",
                folder.string(), kLargestText >> 20);
      }
    }
  } catch (const fs::filesystem_error& error) {
    throw InputError("cannot read the haystack {}: {}", folder.string(), error.code().message());
  }
  std::ranges::sort(files);
  std::string text;
  for (const fs::path& file : files) text += read_essay_file(file, version) + " ";
  return text;
}

std::string as_words(std::string_view text) {
  std::string words;
  std::size_t word_size = 0;
  for (const char byte : collapse_spaces(replace_all(text, "\u00A0", " "))) {
    if (byte != ' ' && word_size >= kLongestWord && starts_character(byte)) words += ' ';
    word_size = byte == ' ' ? 0 : words.ends_with(' ') ? 1 : word_size + 1;
    words += byte;
  }
  return words;
}

std::string_view part_of(std::string_view words, ProsePart part) {
  if (part == ProsePart::whole) return words;
  const std::size_t cut = std::min(words.find(' ', words.size() / 5 * 4), words.size());
  return trim(part == ProsePart::training ? words.substr(0, cut) : words.substr(cut));
}

}  // namespace

std::string read_prose(const fs::path& haystack, ProsePart part, DataVersion version) {
  std::error_code ignored;
  std::vector<std::string> sources;
  if (haystack.empty()) {
    sources = default_sources();
  } else {
    sources.push_back(fs::is_directory(haystack, ignored) ? read_essay_folder(haystack, version)
                                                          : read_essay_file(haystack, version));
  }
  for (std::string& source : sources) {
    const std::string words = as_words(source);
    require(!words.empty(), "the haystack {} holds no text", haystack.string());
    require(part == ProsePart::whole || !part_of(words, ProsePart::held_out).empty(),
            "the haystack {} is too short to keep its last fifth for evaluation", haystack.string());
    source = part_of(words, part);
  }
  return join(sources, " ");
}

std::optional<ProsePart> builtin_prose(const fs::path& name) {
  if (name == "builtin:prose") return ProsePart::training;
  if (name == "builtin:held-out-prose") return ProsePart::held_out;
  return {};
}

std::vector<std::string> default_prose_documents(ProsePart part) {
  std::vector<std::string> documents;
  for (const std::string& source : default_sources()) documents.emplace_back(part_of(as_words(source), part));
  return documents;
}

}  // namespace spantrain::inline data
