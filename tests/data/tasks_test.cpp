// RULER's tasks beside the needle tasks. Each sample is solved here from its text alone.
#include <doctest/doctest.h>

#include <algorithm>
#include <map>
#include <set>

#include "data/ruler_generator.h"
#include "data/tasks/qa_file.h"
#include "tests/data/fixtures.h"
#include "tests/data/qa_fixture.h"

namespace spantrain {
namespace {

using Outputs = std::vector<std::string>;
const Outputs kOtherTasks = {"vt", "cwe", "fwe", "qa_1", "qa_2"};

DataSettings task_settings(const std::string& task) {
  static const testing::ScratchFolder folder;
  static const std::vector<std::filesystem::path> files = {
      folder.write("hotpot.json", testing::hotpot_fixture().dump()),
      folder.write("squad.json", testing::squad_fixture().dump(1))};
  DataSettings settings = testing::needle_fixture().with_task(task);
  settings.qa = files;
  return settings;
}

RulerGenerator task_generator(const std::string& task, const std::vector<std::filesystem::path>& trained_qa = {}) {
  return {task_settings(task), ProsePart::whole, testing::needle_fixture().tokenizer, 1, kRulerWording, trained_qa};
}

std::string_view after_last(std::string_view text, std::string_view mark) { return split(text, mark).back(); }
std::string_view before_first(std::string_view text, std::string_view mark) { return split(text, mark).front(); }

Outputs follow_chain(std::string_view input) {
  Outputs names;
  std::string source = " = " + std::string(before_first(after_last(input, "assigned the value "), " "));
  for (const std::string_view line : split(after_last(input, "following text."), "\n")) {
    if (!line.starts_with("VAR ") || !line.ends_with(source)) continue;
    source = fmt::format(" = VAR {} ", names.emplace_back(before_first(line.substr(4), " ")));
  }
  return names;
}

// The entries of a cwe list, or the words of a coded text.
Outputs entries_of(std::string_view list, bool is_numbered) {
  Outputs entries;
  for (const std::string_view word : split(list, " ")) {
    if (!is_numbered) {
      entries.emplace_back(word);
    } else if (word == fmt::format("{}.", entries.size() + 1)) {
      entries.emplace_back();
    } else {
      entries.back().append(entries.back().empty() ? "" : " ").append(word);
    }
  }
  return entries;
}

Outputs cwe_entries(std::string_view input) {
  return entries_of(before_first(after_last(input, "most often.\n"), "\n"), true);
}

Outputs fwe_entries(std::string_view input) {
  return entries_of(before_first(after_last(input, "appeared coded words. "), "\n"), false);
}

// From the commonest down.
std::vector<std::pair<Index, std::string>> counts_of(const Outputs& entries) {
  std::map<std::string, Index> by_word;
  for (const std::string& entry : entries) ++by_word[entry];
  std::vector<std::pair<Index, std::string>> counts;
  for (const auto& [word, count] : by_word) counts.emplace_back(count, word);
  std::ranges::sort(counts, std::greater<>());
  return counts;
}

Index box_asked(std::string_view input) {
  return std::stol(std::string(after_last(input, "What is the code of box ")));
}

Outputs solve_task(const std::string& task, std::string_view input) {
  if (task == "vt") return follow_chain(input);
  if (task.starts_with("qa")) {
    const auto parts = split(input, fmt::format("The code of box {} is ", box_asked(input)));
    REQUIRE(parts.size() == 2);
    return {std::string(before_first(parts[1], "."))};
  }
  const Outputs entries = task == "cwe" ? cwe_entries(input) : fwe_entries(input);
  const auto counts = counts_of(entries);
  const std::size_t last = task == "cwe" ? 9 : 3;
  REQUIRE(counts[last].first > counts[last + 1].first);
  if (task == "fwe") return {counts[1].second, counts[2].second, counts[3].second};
  Outputs common;
  for (const std::string& entry : entries) {
    const bool is_common = std::ranges::count(entries, entry) >= counts[last].first;
    if (is_common && std::ranges::count(common, entry) == 0) common.push_back(entry);
    if (common.size() == 10) break;
  }
  return common;
}

// What every sample of a task has in common: its text without the lists, documents, names and numbers.
std::string fixed_wording(const RulerSample& sample) {
  std::string text;
  std::string_view previous;
  const std::string whole = sample.input + "|" + sample.answer_prefix;
  for (std::string_view line : split(whole, "\n")) {
    if (std::exchange(previous, line).starts_with("Document ") || line == kNoiseLine) continue;
    if (line.starts_with("Read the")) line = before_first(line, "appeared coded words. ");
    if (line.starts_with("1. ")) line = "LIST";
    if (line.starts_with("Question: ") && sample.answer_prefix == " Answer:") line = after_last(line, "|");
    text.append(before_first(line, " 1. ")).append("\n");
  }
  for (std::size_t at = 0; at < text.size(); ++at) {
    const auto is_upper = [&text](std::size_t place) { return text[place] >= 'A' && text[place] <= 'Z'; };
    if (text[at] >= '0' && text[at] <= '9') text[at] = '0';
    if (!is_upper(at) || !is_upper(at + 1) || text.substr(at, 4) == "VAR ") {
      at += text.substr(at, 4) == "VAR " ? 3 : 0;
      continue;
    }
    while (is_upper(at)) text[at++] = 'x';
  }
  return replace_all(replace_all(text, "Document 0:\n\n", ""), "Document 00:\n\n", "");
}

TEST_CASE("a sample for evaluation fills its length, keeps room for the answer, and can be answered from its text") {
  const Tokenizer& tokenizer = testing::needle_fixture().tokenizer;
  for (const std::string& task : kOtherTasks) {
    const RulerGenerator samples = task_generator(task);
    CHECK(samples.warnings().empty());
    CHECK_THROWS_WITH_AS(samples.sample(task, 100, 0), doctest::Contains("the minimum is"), InputError);
    for (const Index length : {2048, 4096, 4099, 30'000}) {
      CAPTURE(task);
      CAPTURE(length);
      const RulerSample sample = samples.sample(task, length, 3);
      const Index used = tokenizer.count(sample.input + sample.answer_prefix) + sample.answer_tokens();
      CHECK(used <= length);
      if (length >= 4096) CHECK(100 * used >= 97 * length);
      const auto row = nlohmann::json::parse(sample.json);
      CHECK((row["length"] == used && row["index"] == 3 && row["outputs"] == sample.outputs));
      Outputs expected = solve_task(task, sample.input);
      if (task == "qa_1") expected.push_back("is " + expected.front());
      CHECK(sample.outputs == expected);
    }
  }
}

void check_evidence(const TrainingSample& sample, const std::string& task, const Outputs& values) {
  const Tokenizer& tokenizer = testing::needle_fixture().tokenizer;
  Outputs found;
  for (const auto& [position, needle] : sample.supervised) {
    if (needle.empty()) continue;
    const std::string value(trim(tokenizer.decode(std::span(sample.tokens).subspan(needle.begin, needle.size()))));
    if (found.empty() || found.back() != value) found.push_back(value);
    const std::string before(trim(tokenizer.decode(std::span(sample.tokens).first(needle.begin))));
    if (task != "qa_2") CHECK(before.ends_with(task == "vt" ? "\nVAR" : " is"));
  }
  CHECK(found == (task_named(task).has_evidence ? values : Outputs()));
}

TEST_CASE("a training sample fits from the least length on, teaches the right answer, and points at its evidence") {
  const Tokenizer& tokenizer = testing::needle_fixture().tokenizer;
  for (const std::string& task : kOtherTasks) {
    DataSettings settings = task_settings(task);
    settings.prompt_template = "Q: {prompt}\nA:";
    const auto source = TrainingData(tokenizer, kEndToken, 1).open(settings, 8192);
    Index least = 0;
    try {
      source->check_length(1);
    } catch (const InputError& error) {
      least = std::stol(std::string(after_last(error.what(), "the minimum is ")));
    }
    for (Index number = 0; number < 8; ++number) {
      CAPTURE(task);
      const Index length = least + number * number * number * 10;
      const TrainingSample sample = source->sample(number, length);
      CHECK(std::ssize(sample.tokens) <= length);
      const std::span<const Index> tokens = sample.tokens;
      const Index start = sample.supervised.front().position;
      const std::string prompt = tokenizer.decode(tokens.first(start));
      const Outputs values = solve_task(task, before_first(prompt, "\nA: Answer:"));
      std::string answer;
      for (std::size_t at = 0; at < values.size(); ++at)
        answer += (task == "cwe" ? fmt::format(" {}. ", at + 1) : task == "fwe" && at > 0 ? ", " : " ") + values[at];
      CHECK(tokenizer.decode(tokens.subspan(start)) == answer + "</s>");
      CHECK(task_named(task).score(answer, values).exact);
      check_evidence(sample, task, values);
    }
  }
}

TEST_CASE("a depth places the document with the answer, and one assignment of a chain") {
  const RulerGenerator questions = task_generator("qa_2");
  const RulerGenerator chains = task_generator("vt");
  for (const double depth : {0.0, 0.3, 1.0}) {
    const auto is_there = [depth](const RulerSample& sample, const std::string& part) {
      return std::abs(static_cast<double>(sample.input.find(part)) / static_cast<double>(sample.input.size()) - depth) <
             0.07;
    };
    const RulerSample asked = questions.sample("qa_2", 20'000, 0, depth);
    CHECK(is_there(asked, asked.outputs[0]));
    for (Index box = box_asked(asked.input) - 3; box < box_asked(asked.input); ++box)
      CHECK(asked.input.find(fmt::format(":\nBox {}\n{} That is all.", box, testing::box_paragraph(box))) !=
            std::string::npos);
    const RulerSample chain = chains.sample("vt", 20'000, 0, depth);
    CHECK(std::ranges::any_of(chain.outputs, [&](const std::string& name) { return is_there(chain, name); }));
  }
}

TEST_CASE("training and evaluation share no question, and neither sees the other's evidence") {
  for (const std::string task : {"qa_1", "qa_2"}) {
    const DataSettings settings = task_settings(task);
    const auto source = TrainingData(testing::needle_fixture().tokenizer, kEndToken, 1).open(settings, 8192);
    const RulerGenerator held_out = task_generator(task, settings.qa);
    const RulerGenerator whole = task_generator(task);
    std::string trained;
    std::string evaluated;
    Index lowest = testing::kQaParagraphs;
    for (Index number = 0; number < 8; ++number) {
      trained += testing::needle_fixture().tokenizer.decode(source->sample(number, 2000).tokens);
      evaluated += held_out.sample(task, 2000, number).input;
      lowest = std::min(lowest, box_asked(whole.sample(task, 1000, number).input));
    }
    CHECK(lowest < 96);
    for (Index box = 0; box < testing::kQaParagraphs; ++box)
      CHECK((box < 96 ? evaluated : trained).find(fmt::format("box {} ", box)) == std::string::npos);
  }
}

TEST_CASE("the Hub's tables of questions read as the authors' files do, and other files are refused") {
  using nlohmann::json;
  const testing::ScratchFolder folder;
  const auto read = [&folder](const std::string& text) {
    return read_qa_file(folder.write("qa.json", text), ProsePart::whole);
  };
  const QaSet squad =
      read(R"({"title": "T", "context": "é b b", "question": "Q", "answers": {"text": ["b"], "answer_start": [4]}})"
           "\n"
           R"({"title": "T", "context": "c", "question": "R", "answers": {"text": [], "answer_start": []}})");
  REQUIRE(squad.questions.size() == 1);
  CHECK(
      (squad.format == QaFormat::squad && squad.questions[0].answer_bytes == Range{5, 6} && squad.usable.size() == 2));
  const QaSet hotpot = read(R"({"question": "Q", "answer": "no", "supporting_facts": {"title": ["B"], "sent_id": [0]},)"
                            R"( "context": {"title": ["A", "B"], "sentences": [["a.", " b."], ["nothing"]]}})");
  CHECK(hotpot.documents == Outputs{"A\na. b.", "B\nnothing"});
  CHECK((hotpot.format == QaFormat::hotpot && hotpot.questions.at(0).evidence == std::vector<Index>{1}));
  CHECK(hotpot.questions[0].answer_bytes.empty());

  CHECK_THROWS_WITH_AS(read(R"({"text": "a"})"), doctest::Contains("qa.json:1: expected SQuAD's format"), InputError);
  CHECK_THROWS_WITH_AS(read(R"({"data": [{"title": "T"}]})"), doctest::Contains("paragraphs"), InputError);
  CHECK_THROWS_WITH_AS(read(R"([{"question": "Q", "context": []}])"), doctest::Contains("no question with an"),
                       InputError);

  DataSettings settings = task_settings("qa_1");
  const auto open = [&settings] {
    return RulerGenerator(settings, ProsePart::whole, testing::needle_fixture().tokenizer, 1);
  };
  settings.qa.pop_back();
  CHECK(open().warnings().size() == 1);
  settings.qa.clear();
  CHECK_THROWS_WITH_AS(open(), doctest::Contains("--qa PATH"), InputError);
}

TEST_CASE("each task scores as RULER does, and niah_multiquery is exact only in the order asked") {
  const auto scored = [](const char* task, const char* prediction, const Outputs& outputs) {
    const AnswerScore result = task_named(task).score(prediction, outputs);
    return std::pair(result.score, result.exact);
  };
  CHECK(scored("niah_multiquery", " 11, 22 and 33.", {"11", "22", "33"}) == std::pair(1.0, true));
  CHECK(scored("niah_multiquery", " 11, 33, 22", {"11", "22", "33"}) == std::pair(1.0, false));
  CHECK(scored("niah_multivalue", " 11, 33, 22", {"11", "22", "33"}) == std::pair(1.0, true));
  CHECK(scored("vt", " abcde", {"ABCDE", "FGHIJ"}) == std::pair(0.5, false));
  CHECK(scored("cwe", " 1. owl\n2. ad hoc", {"ad hoc", "owl"}) == std::pair(1.0, true));
  CHECK(scored("cwe", " 1. owl 2. ad hoc 3. fig", {"ad hoc", "owl"}) == std::pair(1.0, false));
  CHECK(scored("qa_1", " On the ÎLE.", {"Paris", "île"}) == std::pair(1.0, false));
  CHECK(scored("qa_2", " Rome", {"Paris", "île"}) == std::pair(0.0, false));
}

TEST_CASE("a file's rows are scored as their task, whatever the file is called") {
  const testing::ScratchFolder folder;
  for (const std::string task : {"vt", "cwe", "fwe", "qa_1", "niah_multiquery"}) {
    const RulerSample sample = task_generator(task).sample(task, 2048, 0);
    CHECK(read_ruler_file(folder.write("rows.jsonl", sample.json)).front().task == &task_named(task));
  }
  CHECK(read_ruler_file(folder.write("vt.jsonl", R"({"input": "Mine", "outputs": ["1"]})")).front().answer_tokens() ==
        128);
}

// The digest is that of the tokenizer before there were other tasks.
TEST_CASE("a task changes a trained tokenizer only if the recipe names it") {
  CHECK(Random(0, testing::needle_fixture().tokenizer.json()).bits() == 10968071551308153781U);
  CHECK(train_tokenizer(task_settings("fwe"), 600).count(" frequently") == 1);
}

TEST_CASE("the other tasks have the wording, the lengths and the counts of RULER's own files") {
  const auto files = testing::outside_file("data/ruler");
  const auto tekken = testing::outside_file("data/tekken");
  const auto xquad = testing::outside_file("data/xquad/xquad.en.json");
  if (!files || !tekken || !xquad) return;
  const Tokenizer tokenizer = Tokenizer::from_file(*tekken);
  const DataSettings settings{.tasks = {{"vt"}, {"cwe"}, {"fwe"}, {"qa_1"}}, .qa = {*xquad}};
  const RulerGenerator generator(settings, ProsePart::whole, tokenizer, 1);
  for (const WeightedTask& weighted : settings.tasks) {
    const std::string& task = weighted.name;
    CAPTURE(task);
    const RulerSample theirs = read_ruler_file(*files / (task + "-4k.jsonl")).front();
    const RulerSample ours = generator.sample(task, 4096, 0);
    CHECK(fixed_wording(ours) == fixed_wording(theirs));
    for (const RulerSample& sample : {theirs, ours}) {
      CHECK(nlohmann::json::parse(sample.json)["length"] ==
            tokenizer.count(sample.prompt(PromptTemplate())) + ours.answer_tokens());
      if (task != "qa_1") CHECK(std::ranges::is_permutation(solve_task(task, sample.input), sample.outputs));
      if (task == "cwe") {
        const auto counts = counts_of(cwe_entries(sample.input));
        CHECK((counts[0].first == 30 && counts[9].first == 30 && counts[10].first == 3 && counts.back().first == 3));
        CHECK(cwe_entries(before_first(sample.input, "\nQuestion")).size() == 190);
      } else if (task == "fwe") {
        const auto counts = counts_of(fwe_entries(sample.input));
        for (const Index rank : {2, 3, 7}) CHECK(counts[rank - 1].first == counts[0].first / (rank * rank));
      }
    }
  }
}

}  // namespace
}  // namespace spantrain
