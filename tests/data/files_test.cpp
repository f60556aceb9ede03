#include <doctest/doctest.h>

#include <algorithm>
#include <set>

#include "core/text.h"
#include "data/debian_files.h"
#include "data/needles/key_words.h"
#include "data/prose.h"
#include "data/ruler_file.h"
#include "tests/data/fixtures.h"

namespace spantrain {

using doctest::Contains;
using Strings = std::vector<std::string>;

TEST_CASE("both of RULER's layouts end in the answer prefix once, after the assistant's header") {
  const testing::ScratchFolder folder;
  const auto rows = read_ruler_file(folder.write("rows.jsonl", R"(
{"input": "Which?", "answer_prefix": " The special magic number is", "outputs": ["1"]}
{"input": "Which? The special magic number is", "outputs": ["1"]}

{"input": "Which? The special magic number is", "answer_prefix": " The special magic number is", "outputs": ["1"]}
{"input": "U: Which? A:", "answer_prefix": " The special magic number is", "outputs": ["1"]}
{"input": "U: Which? A: The special magic number is", "answer_prefix": null, "outputs": ["1"]})"));
  REQUIRE(rows.size() == 5);
  for (const RulerSample& row : rows)
    CHECK(row.prompt(PromptTemplate("U: {prompt} A:")) == "U: Which? A: The special magic number is");
  CHECK(rows[2].line == 5);
}

TEST_CASE("templates") {
  CHECK(PromptTemplate("plain").apply("Hi") == "Hi");
  CHECK(PromptTemplate("nemotron").apply("Hi") ==
        "<|im_start|>system\n<|im_end|>\n<|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\n<think></think>");
  for (const char* text : {"nemotorn", "", "{prompt}{prompt}"})
    CHECK_THROWS_WITH_AS(PromptTemplate{text}, Contains("{prompt} once"), InputError);
}

TEST_CASE("a prediction keeps its row's fields") {
  const testing::ScratchFolder folder;
  const auto rows = read_ruler_file(
      folder.write("rows.jsonl", R"({"z": {"a": [1]}, "input": "é", "outputs": ["1"], "pred": "old"})"));
  CHECK(rows[0].json_with_prediction("\"\n\xFF") == R"({"z":{"a":[1]},"input":"é","outputs":["1"],"pred":"\"\n)"
                                                    "\uFFFD\"}");
}

TEST_CASE("a bad row is named by file and line") {
  const testing::ScratchFolder folder;
  const auto refused = [&](const std::string& row, const char* message) {
    const auto path = folder.write("rows.jsonl", R"({"input": "a", "outputs": ["1"]})"
                                                 "\r\n\r\n" +
                                                     row);
    CHECK_THROWS_WITH_AS(read_ruler_file(path), Contains(message), InputError);
  };
  refused(R"({"input": "a", "outp)", "rows.jsonl:3: not valid JSON");
  refused("[1]", R"(rows.jsonl:3: the row needs "input")");
  refused(R"({"input": "a"})", R"(rows.jsonl:3: the row needs "outputs")");
  refused(R"({"input": "a", "outputs": [""]})", R"(rows.jsonl:3: the row needs "outputs")");
  refused(R"({"input": "a", "outputs": ["1"], "answer_prefix": 1})", R"(rows.jsonl:3: "answer_prefix")");
  refused(std::string(100'000, '['), "rows.jsonl:3: the row is nested");
  CHECK_THROWS_WITH_AS(read_ruler_file(folder.write("empty.jsonl", "\n")), Contains("holds no rows"), InputError);
}

TEST_CASE("printing every candidate earns RULER's score, and no exact match") {
  const Strings outputs = {"ab-1", "22"};
  CHECK(ruler_score(" AB-1, 22, 33", outputs) == 1);
  CHECK(ruler_score("122", outputs) == 0.5);
  CHECK(ruler_score("", outputs) == 0);
  for (const char* said : {" ab-1, 22", ": 22 and AB-1.\n"}) CHECK(exact_match(said, outputs));
  for (const char* said : {" ab-1, 22, 33", "ab-1", "ab-1, 222", "ab-1, 22, 22", ""})
    CHECK(!exact_match(said, outputs));
}

TEST_CASE("rows of a file are training samples, each once a pass") {
  const testing::ScratchFolder folder;
  std::string rows;
  for (int row = 0; row < 12; ++row) {
    rows += fmt::format(R"({{"input": "Keep 7{0} safe.{1}", "answer_prefix": " It is", "outputs": ["7{0}", "absent"]}})"
                        "\n",
                        row, row == 4 ? std::string(50, '1') : "");
  }
  const DataSettings settings = {.tasks = {}, .files = {{folder.write("train.jsonl", rows)}}};
  const Tokenizer tokenizer = train_tokenizer(settings, 300);
  TrainingData data(tokenizer, kEndToken, 1);
  const auto source = data.open(settings, 100);
  CHECK_THROWS_WITH_AS(data.open(settings, 50), Contains("train.jsonl:5: a length of 50 is too short"), InputError);

  std::set<Strings> orders;
  for (Index pass = 0; pass < 4; ++pass) {
    Strings values;
    for (Index row = 0; row < 12; ++row) {
      const TrainingSample sample = source->sample(12 * pass + row, 100);
      const auto tokens = std::span(sample.tokens);
      const auto [answer_start, needle] = sample.supervised.front();
      values.push_back(tokenizer.decode(tokens.subspan(needle.begin, needle.size())));
      CHECK(tokenizer.decode(tokens.subspan(answer_start)) == values.back() + ", absent</s>");
      CHECK(sample.supervised[sample.supervised.size() - 2].needle.empty());
    }
    CHECK(std::set(values.begin(), values.end()).size() == 12);
    orders.insert(values);
  }
  CHECK(orders.size() > 2);
}

TEST_CASE("a haystack is a file, a folder or RULER's JSON") {
  const testing::ScratchFolder folder;
  CHECK(read_prose(folder.write("b.txt", " three\u00A0four\r\n\r\nfive "), ProsePart::whole) == "three four five");
  CHECK(read_prose(folder.write("a.json", R"({"text": "one\ntwo"})"), ProsePart::whole) == "one two");
  folder.write(".hidden", "\xFF");
  CHECK(read_prose(folder.path(), ProsePart::whole) == "one two three four five");
  CHECK(read_prose(folder.path(), ProsePart::training) == "one two three four");
  CHECK(read_prose(folder.path(), ProsePart::held_out) == "five");

  const auto refused = [](const std::filesystem::path& path, const char* message) {
    CHECK_THROWS_WITH_AS(read_prose(path, ProsePart::training), Contains(message), InputError);
  };
  refused(folder / "absent", "absent: No such file");
  refused(folder.write("blank.txt", " \n"), "blank.txt holds no text");
  refused(folder.write("word.txt", "word"), "word.txt is too short");
  refused(folder.write("bare.json", "{}"), "bare.json: a JSON haystack is");
}

TEST_CASE("text without spaces is cut into words between its characters") {
  const testing::ScratchFolder folder;
  const std::string text = replace_all(std::string(340, 'x'), "x", "中");
  const std::string prose = read_prose(folder.write("dense.txt", text), ProsePart::whole);
  CHECK(replace_all(prose, " ", "") == text);
  for (const std::string_view word : split(prose, " ")) CHECK(word.size() == 102);
}

TEST_CASE("a missing default names its package") {
  const testing::ScratchFolder folder;
  CHECK_THROWS_WITH_AS(read_packaged(folder / "absent", "wordnet-base", "words"),
                       Contains("apt-get install wordnet-base"), InputError);
}

TEST_CASE("the default prose and keys let four needles fit in 192 tokens") {
  const std::string prose = read_prose({}, ProsePart::training);
  CHECK(prose.size() > 1'000'000);
  CHECK(read_prose({}, ProsePart::held_out).size() > prose.size() / 5);

  const KeyWords words = read_key_words({}, {});
  CHECK(words.adjectives.size() > 2000);
  CHECK(words.nouns.size() > 4000);
  for (const char* kept : {"house", "TV", "high school"}) CHECK(std::ranges::count(words.nouns, kept) == 1);
  for (const char* left_out : {"bastard", "America"}) CHECK(std::ranges::count(words.nouns, left_out) == 0);

  const DataSettings settings = {.tasks = {{"niah_multikey_1"}}};
  const Tokenizer tokenizer = train_tokenizer(settings, 1024);
  CHECK(tokenizer.count(" One of the special magic numbers for") == 7);
  CHECK_NOTHROW(TrainingData(tokenizer, kEndToken, 1).open(settings, 176)->check_length(176));
}

}  // namespace spantrain
