// Routing and reading misses, and the explanation of a continuation.
#include "trainer/eval/misses.h"

#include <doctest/doctest.h>

#include <nlohmann/json.hpp>
#include <numeric>

#include "core/files.h"
#include "core/text.h"
#include "inference/explanation.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/data/fixtures.h"
#include "trainer/eval/suite.h"

namespace spantrain {
namespace {

using nlohmann::json;

// A prompt with two needles, a prediction, and what attention is said to have read for each of its tokens.
struct StagedAnswer {
  // The second head of the second layer chooses `keys` for token number `token`. All else is out of view.
  void show(Index token, Range keys) {
    choices.at(token).trace[1].rows[0][1].spans = {{{0, 1}, 0, 2, 0.75F}, {keys, keys.end - 1, 1, 0.25F}};
  }

  void say(std::string_view text) {
    prediction.clear();
    for (const char& letter : text) prediction.push_back(tokenizer.find({&letter, 1}).value_or(-1));
    const HeadTrace blind{{std::ssize(prompt) - 2, std::ssize(prompt)}, {}};
    const std::vector<std::vector<HeadTrace>> rows(1, {blind, blind});
    choices.assign(text.size() + 1, {0, {{1, rows}, {4, rows}}});
    for (std::size_t i = 0; i < text.size(); ++i) choices[i].token = prediction[i];
  }

  Range append(std::string_view text) {
    const Index begin = std::ssize(prompt);
    tokenizer.encode(text, prompt);
    return {begin, std::ssize(prompt)};
  }

  Miss diagnosis(std::vector<std::string> outputs, AnswerOrder order = AnswerOrder::question) const {
    return diagnose_miss(tokenizer, prompt, prediction, choices, std::move(outputs), order);
  }

  const Tokenizer& tokenizer = testing::needle_fixture().tokenizer;
  std::vector<Index> prompt;
  Range decoy = append("Not 91234567 \x1b[2J中文. A number for quixotic-lantern is: ");
  Range first = append("1234567");
  Range between = append(". A number for quixotic-lantern is: ");
  Range second = append("7654321");
  Range question = append(". What are they? They are");
  std::vector<Index> prediction;
  std::vector<Choice> choices;
};

TEST_CASE("the place where an answer went wrong") {
  const std::vector<std::string> one{"1234567"};
  const std::vector<std::string> three{"1234567", "7654321", "5550000"};
  const std::vector<std::string> words{"New York"};
  // A ^ stands before the first wrong byte.
  const std::tuple<std::string, const std::vector<std::string>&, std::size_t> cases[] = {
      {"^", one, 0},
      {" ^9999999", one, 0},
      {" 1234^999.", one, 0},
      {" 123456^", one, 0},
      {": **12^99999**", one, 0},
      {" The number is 12345^00", one, 0},
      {" ^grass is green 1 12", one, 0},
      {" ^/////", one, 0},
      {" new yo^lk", words, 0},
      {" 1234567, 76^00000, 5550000", three, 1},
      {" 1234567, 7654321, and ^9999999", three, 2},
      {" 1234567, ^1234567, 1234567", three, 1},
      {" 1234567, ^5550000", three, 1},
      {" ^7654321, 5550000", three, 0},
      {" 1234567, 7654321^", three, 2},
      {" 1234567^.", three, 1},
      {" ^9999999, 7654999, 5550000", three, 0},
      {" 5550^999, 1234567", three, 2},
      {" 5550000, 7654321, ^9999999", three, 0},
      {" 5550000, 7654321^.", three, 0},
  };
  for (const auto& [marked, outputs, output] : cases) {
    const std::string& prediction = marked;
    CAPTURE(prediction);
    const WrongTurn turn = first_wrong_turn(replace_all(prediction, "^", ""), outputs);
    CHECK(turn.output == output);
    CHECK(turn.byte == prediction.find('^'));
  }
}

TEST_CASE_FIXTURE(StagedAnswer, "a miss is one of reading only if a head held the whole needle at the wrong token") {
  say(" 1239999");
  for (const Index token : {0, 1, 2, 3, 5, 6, 7, 8}) show(token, first);
  CHECK(diagnosis({"1234567"}).token == 4);
  for (const Range keys : {decoy, second, Range{first.begin + 1, second.end}, Range{0, first.end - 1}}) {
    show(4, keys);
    CHECK(diagnosis({"1234567"}).kind == MissKind::routing);
  }
  show(4, first);
  CHECK(diagnosis({"1234567"}).kind == MissKind::reading);
  CHECK(diagnosis({"5550000"}).kind == MissKind::no_needle);

  // The window may hold its end, or all of it.
  show(4, {first.begin, first.begin + 1});
  choices[4].trace[1].rows[0][1].window.begin = first.begin + 1;
  CHECK(diagnosis({"1234567"}).kind == MissKind::reading);
  say(" 1239999");
  choices[4].trace[0].rows[0][0].window.begin = first.begin;
  CHECK(diagnosis({"1234567"}).kind == MissKind::reading);
}

TEST_CASE_FIXTURE(StagedAnswer, "of several answers, the needle that counts is the one that was due") {
  say(" 1234567");
  show(8, first);
  CHECK(diagnosis({"1234567", "7654321"}).kind == MissKind::routing);
  show(8, second);
  CHECK(diagnosis({"1234567", "7654321"}).kind == MissKind::reading);
  choices.pop_back();  // as when the limit of tokens cut it off
  CHECK(diagnosis({"1234567", "7654321"}).token == 7);

  say(" 0, 0");
  CHECK(diagnosis({"7654321", "1234567"}).output == "1234567");  // one key's values, in the text's order
  CHECK(diagnosis({"7654321", "91234567"}).output == "7654321");
  CHECK(diagnosis({"7654321", "91234567"}, AnswerOrder::text).output == "91234567");
}

TEST_CASE_FIXTURE(StagedAnswer, "an explanation names each span, and gives its text") {
  say("1");
  show(0, {0, first.end});
  const std::string text = explain_choices(tokenizer, prompt, choices);
  for (const std::string& part :
       {fmt::format("position {}: \"1\"\n  layer 1  window", prompt.size()),
        fmt::format("head 1  span 0-{} ", first.end - 1), std::string("gate 0.25"), std::string("layer 4"),
        std::string("0  Not 91234567 \\x1b[2J中文. A number for quixotic-lantern is: 1234567\n")}) {
    CHECK_MESSAGE(text.find(part) != std::string::npos, text);
  }
  CHECK(text.find("7654321") == std::string::npos);
  CHECK(text.find('\x1b') == std::string::npos);
}

TEST_CASE("an evaluation counts its misses by kind, in rows that RULER's scorer can read") {
  const Tokenizer& tokenizer = testing::needle_fixture().tokenizer;
  const testing::ScratchFolder scratch;
  const std::string prose = testing::awkward_prose(20);
  const json early = {{"input", "It is 1234567. " + prose}, {"outputs", {"1234567"}}};
  const json late = {
      {"input", prose + "It is 1234567."}, {"outputs", {"1234567"}}, {"index", 7}, {"others", {{"id", 3}}}};
  EvalSuite evaluation;
  evaluation.tasks.emplace(scratch.write("niah_single_2.jsonl", early.dump() + "\n" + late.dump()),
                           PromptTemplate("plain"), tokenizer);
  const auto kinds_for = [&](ModelConfig config) {
    config.end_tokens.resize(tokenizer.vocab_size());  // so that it ends at once
    std::iota(config.end_tokens.begin(), config.end_tokens.end(), 0);
    const Scores scores = evaluation.run(*testing::tiny_model(config), scratch / "eval").value_or(Scores());
    return collapse_spaces(split(scores.table(), "\n").at(2));
  };
  ModelConfig config = testing::tiny_config(AttentionKind::dense, tokenizer.vocab_size());
  CHECK(kinds_for(config) == "all 2 0.0 0.0 0 2");
  config.layers = layers_of_pattern("M-");
  CHECK(kinds_for(config) == "all 2 0.0 0.0 2 0");
  config = testing::tiny_config(AttentionKind::superlinear, tokenizer.vocab_size());
  SpanSettings& spans = config.attention.settings.spans;
  spans.top_k = 32;  // every anchor
  CHECK(kinds_for(config) == "all 2 0.0 0.0 0 2");
  spans.top_k = 0;
  spans.window = 24;
  CHECK(kinds_for(config) == "all 2 0.0 0.0 1 1");

  const json scores = json::parse(read_bytes(scratch / "eval/scores.json"));
  CHECK(scores["routing_misses"] == 1);
  CHECK(scores["cells"][0]["routing_misses"] == 1);
  CHECK(scores["cells"][1]["routing_misses"] == 0);
  CHECK(scores["cells"][1]["reading_misses"] == 1);
  const std::string lines = read_bytes(scratch / "eval/predictions.jsonl");
  json expected = early;
  expected.update(json::parse(R"({"task": "niah_single_2", "index": 0, "others": {}, "pred": "", "miss": "routing",
                                  "miss_at": {"output": "1234567", "token": 0}})"));
  CHECK(json::parse(split(lines, "\n")[0]) == expected);
  expected.update(late);
  expected["miss"] = "reading";
  CHECK(json::parse(split(lines, "\n")[1]) == expected);
  const std::string svg = read_bytes(scratch / "eval/heatmap.svg");
  CHECK(svg.find("depth 0%: score 0.0, exact 0.0, samples 1; misses: 1 routing, 0 reading") != std::string::npos);
  CHECK(split(svg, "class=\"routing\"").size() == 3);  // in one cell, and in the legend
}

}  // namespace
}  // namespace spantrain
