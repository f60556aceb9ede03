// Files that are not held in memory, and files as other tools write them.
#include <doctest/doctest.h>

#include "core/text.h"
#include "data/bpe/learner.h"
#include "data/needles/key_words.h"
#include "data/rows/token_rows.h"
#include "data/ruler_file.h"
#include "tests/data/fixtures.h"

namespace spantrain {
namespace {

using doctest::Contains;

// Stored runs resume on this order, so it must never change.
TEST_CASE("rows come in the order of earlier releases, whether their file is held or read again") {
  const testing::ScratchFolder folder;
  std::string rows;
  for (const int digits : {1, 2, 3, 40, 4, 5, 6, 7}) rows += R"({"text": ")" + std::string(digits, '1') + "\"}\n";
  const auto path = folder.write("rows.jsonl", rows);
  for (const Index held : {Index{0}, LineFile::kSmallFile}) {
    const FileSamples samples(std::make_shared<TokenFile>(RowSource(path, held), testing::needle_fixture().tokenizer,
                                                          DataSettings(), kEndToken),
                              16, {}, 1, 0);
    std::string sizes;
    for (Index number = 0; number < 21; ++number) sizes += std::to_string(samples.sample(number).tokens.size());
    CHECK(sizes == "847532663782546235748");
  }
}

TEST_CASE("a row that is cut to a small part of itself is read once for each length") {
  const testing::ScratchFolder folder;
  const auto path = folder.write("rows.jsonl", R"({"text": "1234567890"})");
  const Tokenizer& tokenizer = testing::needle_fixture().tokenizer;
  const TokenFile file(RowSource(path, 0), tokenizer, {}, kEndToken);
  CHECK(tokenizer.decode(file.sample(0, {0, 3}).tokens) == "123");
  folder.write("rows.jsonl", "");
  CHECK(tokenizer.decode(file.sample(0, {0, 3}).tokens) == "123");
  CHECK_THROWS_WITH_AS(file.sample(0, {0, 4}), Contains("rows.jsonl:1: the file has been changed"), Error);
}

TEST_CASE("joined files and Python's NaN are read, and a row can be read again") {
  const testing::ScratchFolder folder;
  const std::string row =
      "\uFEFF"
      R"({"input": "NaN", "answer_prefix": NaN, "outputs": ["1"]})"
      "\r\n";
  std::vector<RulerRowReader> readers;
  for_each_ruler_row(folder.write("rows.jsonl", row + "\r\n" + row),
                     [&](const RulerSample& /*row*/, RulerRowReader again) { readers.push_back(std::move(again)); });
  REQUIRE(readers.size() == 2);
  CHECK(readers[1]().line == 3);
  CHECK(readers[1]().json_with_prediction("p") == R"({"input":"NaN","answer_prefix":null,"outputs":["1"],"pred":"p"})");

  const auto list = folder.write("words.txt", "\uFEFFone\u00A0\r\n\uFEFFad\u00A0hoc\r\n");
  CHECK(read_key_words(list, list).nouns == std::vector<std::string>{"ad hoc", "one"});
}

TEST_CASE("a row that would take more than linear time is refused") {
  const testing::ScratchFolder folder;
  std::string keys;
  std::string outputs;
  for (int key = 0; key < 10'000; ++key) {
    keys += fmt::format(R"("{}": 0, )", key);
    outputs += R"("1", )";
  }
  CHECK_THROWS_WITH_AS(read_ruler_file(folder.write("rows.jsonl", "{" + keys + R"("input": "a"})")),
                       Contains("rows.jsonl:1: the row is too large: the limit is 10000 keys"), InputError);
  CHECK_THROWS_WITH_AS(
      read_ruler_file(folder.write("rows.jsonl", R"({"input": "a", "outputs": [)" + outputs + "\"1\"]}")),
      Contains("more than 4096"), InputError);
}

TEST_CASE("a learner that is short of room forgets its rarest pieces") {
  BpeLearner learner({});
  learner.read(" fjord fjord fjord qanat qanat kvetch");
  learner.keep_at_most(50);
  const Tokenizer learnt(format_tokenizer_json(learner.learn(300)), "learnt");
  CHECK(learnt.count(" fjord qanat") == 2);
  CHECK(learnt.count(" kvetch") == 7);
  CHECK(learner.pieces_read() == 6);
}

TEST_CASE("a tokenizer that is a pointer, a web page, cut short or mistyped is named as such") {
  const testing::ScratchFolder folder;
  const std::string& whole = testing::needle_fixture().tokenizer.json();
  const std::pair<std::string, const char*> cases[] = {
      {"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"},
      {"\n<!DOCTYPE html>\n<html>", "HTML"},
      {"", "empty"},
      {whole.substr(0, 300), "cut short"},
      {"{\n\"model\": {},\n}", "line 3"}};
  for (const auto& item : cases) {
    folder.write("tokenizer.json", item.first);
    CHECK_THROWS_WITH_AS(Tokenizer::from_file(folder.path()), Contains(item.second), InputError);
  }
}

}  // namespace
}  // namespace spantrain
