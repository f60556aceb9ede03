// Data sets as people bring them: their containers and columns, long documents and short rows.
#include <doctest/doctest.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "core/files.h"
#include "data/json_lines.h"
#include "data/prose.h"
#include "data/ruler_file.h"
#include "data/ruler_labels.h"
#include "tests/data/fixtures.h"

namespace spantrain {
namespace {

const std::filesystem::path kTables = SPANTRAIN_SOURCE_DIR "/tests/data/fixtures";

std::string rows_in(const std::filesystem::path& path) {
  std::string rows;
  for_each_json_line(path, [&rows](const JsonLine& line) { rows += line.value.dump(); });
  return rows;
}

TrainingData small_data() { return {testing::needle_fixture().tokenizer, kEndToken, 1}; }

std::string marked_sample(const TrainingSample& sample) {
  return testing::marked(testing::needle_fixture().tokenizer, sample);
}

TEST_CASE("Parquet tables and compressed files give the rows of their JSONL") {
  const std::string rows = rows_in(kTables / "table.jsonl");
  const testing::ScratchFolder folder;
  for (const char* name :
       {"snappy.parquet", "zstd-pages-2.parquet", "gzip-groups.parquet", "table.jsonl.gz", "table.jsonl.zst"}) {
    INFO(std::string(name));
    CHECK(rows_in(kTables / name) == rows);
    const std::string bytes = read_bytes(kTables / name);
    CHECK_THROWS_WITH_AS(rows_in(folder.write(name, bytes.substr(0, bytes.size() - 3))), doctest::Contains("cut short"),
                         InputError);
    if (std::string_view(name).starts_with("table")) CHECK(rows_in(folder.write(name, bytes + bytes)) == rows + rows);
  }
}

TEST_CASE("CSV, JSON arrays and text files are rows, and a fault is named by its place") {
  const testing::ScratchFolder folder;
  const auto read = [&folder](const char* name, const char* text) { return rows_in(folder.write(name, text)); };
  CHECK(read("a.csv", "\uFEFFa,b\r\n\"1,\"\"\n\",\r\n\r\n2\",3") == R"({"a":"1,\"\n","b":""}{"a":"2\"","b":"3"})");
  CHECK(read("a.tsv", "a\tb\n1,2\t3\n") == R"({"a":"1,2","b":"3"})");
  CHECK(read("a.csv", "a;b\n1,2;3\n") == R"({"a":"1,2","b":"3"})");
  CHECK(read("a.json", " [\n{\"a\": \"]\\\\\"},\r\n {\"a\": [{},\n\"\\\"}\"]}\n]\n") ==
        R"({"a":"]\\"}{"a":[{},"\"}"]})");
  CHECK(read("a.json", "{\n \"a\": 1\n}\n{\n \"a\": 2\n}\n") == R"({"a":1}{"a":2})");
  CHECK(read("a.md", "[x] \"one\"\r\n\r\ntwo\n") == R"({"text":"[x] \"one\"\n\ntwo\n"})");
  CHECK(read("a.txt", R"({"text": "JSONL all the same"})") == R"({"text":"JSONL all the same"})");

  const auto refused = [&read](const char* name, const char* text, const char* message) {
    CHECK_THROWS_WITH_AS(read(name, text), doctest::Contains(message), InputError);
  };
  refused("a.csv", "a,b\n1,2\n1,2,3\n", "a.csv, after row 1: line 3 is not valid CSV: it has 3 fields");
  refused("a.csv", "a,b\n\"1,2\n", "line 2 is not valid CSV: a quote is not closed");
  refused("a.json", R"([{"a": 1}, {"a": })", "cut short");
  refused("a.json", R"([{"a": 1}, {"a"}])", "a.json, row 2: not valid JSON");
  refused("a.json", "[]", "a.json holds no rows");
}

TEST_CASE("a table reads the same however a spreadsheet or a person has saved it") {
  const testing::ScratchFolder folder;
  for (const char* text : {"A,B \n1,\"2;,\"\n", "a, b\n1, \"2;,\" \n", "sep=;\r\na;b\r\n1;\"2;,\"\r\n",
                           "\na,b\n  \n1,\"2;,\"\n,\n,\n", "a\tb\r1\t2;,"})
    CHECK_MESSAGE(rows_in(folder.write("a.csv", text)) == R"({"a":"1","b":"2;,"})", std::string(text));
  CHECK(rows_in(folder.write("a.csv", "a;\"b,c\"\n1; 2\n")) == R"({"a":"1","b,c":" 2"})");
  CHECK(rows_in(folder.write("a.csv", "A,a\n1,2\n")) == R"({"A":"1","a":"2"})");
  CHECK(rows_in(folder.write("a.json", "{\"a\": [\n1]}\n")) == R"({"a":[1]})");
}

TEST_CASE("a table's cells may hold lists as JSON text, and its headings may have capitals") {
  const testing::ScratchFolder folder;
  const auto lesson = [&](const std::string& text, const Columns& columns = {}) {
    return marked_sample(
        small_data().validation({.validation = folder.write("a.csv", text), .columns = columns}, 99).at(0));
  };
  CHECK(lesson("Q,A\n1,2\n", {{"prompt", "Q"}, {"completion", "A"}}) == "1[2</s>]");
  CHECK(lesson("Instruction,Input,Output,History\n1,2,3,\n") == "1\n\n2[3</s>]");
  CHECK(lesson("instruction\toutput\thistory\n3\t4\t[[\"1\", \"2\"]]\n") == "1[2</s>]\n3[4</s>]");
  const std::string lists =
      "prompt\tcompletion\n"
      R"([{"role": "user", "content": "1"}])"
      "\t"
      R"([{"role": "assistant", "content": "2"}])";
  CHECK(lesson(lists) == "1[2</s>]");
  CHECK_THROWS_WITH_AS(lesson(replace_all(lists, "\"", "'")), doctest::Contains("JSON text"), InputError);
}

TEST_CASE("a folder or a glob gives its files in order, and says what it leaves out") {
  const testing::ScratchFolder folder;
  folder.write("set/b.jsonl", "\n{\"text\": \"2\"}\n{\"text\": \"22222\"}");
  folder.write("set/a/c.txt", "1");
  for (const char* name : {"set/README.md", "set/dataset_info.json", "set/.git/d.txt", "set/e.png"})
    folder.write(name, "x");
  CHECK(rows_in(folder / "set") == R"({"text":"1"}{"text":"2"}{"text":"22222"})");
  CHECK(rows_in(folder / "set/*/*.txt") == R"({"text":"1"})");
  for (const char* pattern : {"set/**/*.txt", "set/**.txt", "s*/**/a/*", "**/c.txt"})
    CHECK_MESSAGE(rows_in(folder / pattern) == R"({"text":"1"})", std::string(pattern));
  CHECK(rows_in(folder / "set/**/*.jsonl") == rows_in(folder / "set/b.jsonl"));
  CHECK_THROWS_WITH_AS(rows_in(folder / "set/*.csv"), doctest::Contains("gives no file of data"), InputError);

  const std::string note = small_data().validation({.validation = folder / "set"}, 4).counts().describe();
  for (const char* part : {"(2 files, and not 3 more such as README.md)", "set/b.jsonl:3", "4 of 10 tokens (40%)"})
    CHECK(note.find(part) != std::string::npos);
}

TEST_CASE("data.columns names the columns of a row, whatever others it has") {
  const testing::ScratchFolder folder;
  DataSettings settings{.validation = folder.write("a.jsonl", R"({"q": "1", "a": "2", "text": "3", "messages": []})")};
  const auto selection = [&settings](Columns columns) {
    settings.columns = std::move(columns);
    return small_data().validation(settings, 9);
  };
  CHECK(marked_sample(selection({{"prompt", "q"}, {"completion", "a"}}).at(0)) == "1[2</s>]");
  CHECK(marked_sample(selection({{"text", "a"}}).at(0)) == "2[</s>]");
  CHECK_THROWS_WITH_AS(selection({{"prompt", "q"}, {"completion", "b"}}), doctest::Contains(R"(no column "b")"),
                       InputError);
  settings.validation = folder.write("b.jsonl", R"({"text": "3"})");
  CHECK(!selection({{"text", "misspelt"}}).counts().all_whole());
}

TEST_CASE("the pieces of a split document are all of its tokens") {
  const testing::ScratchFolder folder;
  const Tokenizer& tokenizer = testing::needle_fixture().tokenizer;
  for (const Index sentences : {20, 400}) {  // The longer one's tokens are kept in a file.
    const std::string text = testing::awkward_prose(sentences);
    const std::vector<Index> whole = tokenizer.encode(text + "</s>");
    const Index length = std::ssize(whole) % 97 == 1 ? 98 : 97;
    const auto rows = folder.write("a.jsonl", nlohmann::json{{"text", text}}.dump());
    for (const DataSettings& settings : {DataSettings{.validation = folder.write("a.txt", text)},
                                         DataSettings{.validation = rows, .overlong = Overlong::split}}) {
      const RowSelection pieces = small_data().validation(settings, length);
      std::vector<Index> joined;
      for (Index number = 0; number < pieces.size(); ++number) {
        const TrainingSample piece = pieces.at(number);
        CHECK((std::ssize(piece.tokens) <= length && piece.supervised.size() == piece.tokens.size() - 1));
        joined.insert(joined.end(), piece.tokens.begin(), piece.tokens.end());
      }
      CHECK(joined == whole);
      CHECK((pieces.counts().all_whole() && pieces.counts().tokens_used == std::ssize(whole)));
    }
  }
  const DataSettings asked{.validation = folder.write("b.jsonl", R"({"prompt": "1", "completion": "234567"})"),
                           .overlong = Overlong::split};
  CHECK_THROWS_WITH_AS(small_data().validation(asked, 4), doctest::Contains("1 too long and skipped"), InputError);
}

TEST_CASE("packed samples hold each row once a pass, as a sequence of its own") {
  const testing::ScratchFolder folder;
  std::string rows;
  std::vector<std::string> expected;
  for (std::size_t row = 0; row < 60; ++row) {
    const std::string answer(row % 7, '5');
    rows += fmt::format("{{\"prompt\": \"{}\", \"completion\": \"{}\"}}\n", row, answer);
    expected.push_back(fmt::format("{}[{}</s>]", row, answer));
  }
  const auto source = small_data().open({.tasks = {}, .files = {{folder.write("a.jsonl", rows)}}, .pack = true}, 32);
  const RowCounts counts = source->row_counts().at(0);
  CHECK(counts.samples <= ceil_div(counts.tokens, 32) + 1);
  CHECK(source->samples_per_epoch() == static_cast<double>(counts.samples));
  std::vector<std::string> found;
  for (Index number = 0; number < counts.samples; ++number) {
    const TrainingSample sample = source->sample(number, 32);
    CHECK(sample.tokens.size() <= 32);
    std::vector<Index> after_ends;
    for (Index at = 1; at < std::ssize(sample.tokens); ++at) {
      if (sample.tokens[at - 1] == kEndToken) after_ends.push_back(at);
    }
    CHECK(sample.later_starts == after_ends);
    const std::string text = marked_sample(sample);
    for (const std::string_view row : split(text, "]")) {
      if (!row.empty()) found.push_back(fmt::format("{}]", row));
    }
  }
  CHECK(std::ranges::is_permutation(found, expected));
}

TEST_CASE("an epoch of a mix lasts until its slowest file has been read") {
  const testing::ScratchFolder folder;
  const std::string row = "{\"text\": \"1\"}\n";
  const DataSettings settings{
      .tasks = {}, .files = {{folder.write("a.jsonl", row + row + row), 3}, {folder.write("b.jsonl", row + row), 1}}};
  CHECK(small_data().open(settings, 8)->samples_per_epoch() == 8);
}

TEST_CASE("a haystack of rows is their text") {
  const testing::ScratchFolder folder;
  const auto rows = folder.write("a.jsonl", "{\"text\": \"a\\nb\"}\n{\"id\": 1, \"text\": \"c\"}");
  CHECK(read_prose(rows, ProsePart::whole) == "a b c");
  CHECK(read_prose(folder.path(), ProsePart::whole) == "a b c");
  CHECK(read_prose(rows, ProsePart::whole, DataVersion::first).starts_with(R"({"text")"));
}

TEST_CASE("RULER's qa rows have one answer in several wordings, and lm-eval's keep their prefix apart") {
  const testing::ScratchFolder folder;
  const std::string row = R"({"input": "Q", "outputs": ["the Avon", "Avon"], "gen_prefix": "A:"})";
  const auto lesson = [&](const char* name) {
    return marked_sample(small_data().validation({.validation = folder.write(name, row)}, 99).at(0));
  };
  CHECK(lesson("qa_1/validation.jsonl") == "Q A:[ the Avon</s>]");
  CHECK(lesson("cwe/validation.jsonl") == "Q A:[ the Avon, Avon</s>]");
  CHECK(score_any_output(" Avon.", std::vector<std::string>{"the Avon", "Avon"}).expected ==
        std::vector<std::string>{"Avon"});
  CHECK(task_in_path("/x/qa_2/validation.jsonl") == "qa_2");
  CHECK(task_in_path("/x/vt-4k.jsonl") == "vt");
  CHECK(!task_in_path("/x/pvt.jsonl"));
  CHECK(length_in_path("/8192/data/qa_2/validation.jsonl") == 8192);
  CHECK(length_in_path("/x/vt-4k.jsonl") == 4096);
  CHECK(!length_in_path("/2024/run-4k/qa_1.jsonl"));
}

}  // namespace
}  // namespace spantrain
