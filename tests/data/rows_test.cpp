#include <doctest/doctest.h>

#include <algorithm>
#include <map>
#include <set>

#include "core/text.h"
#include "tests/data/fixtures.h"

namespace spantrain {
namespace {

using doctest::Contains;
using testing::needle_fixture;
using Strings = std::vector<std::string>;

const Tokenizer& tokenizer() { return needle_fixture().tokenizer; }

TrainingData training_data(std::uint64_t seed = 1) { return {tokenizer(), kEndToken, seed}; }

std::string marked(const TrainingSample& sample) { return testing::marked(tokenizer(), sample); }

TrainingSample sample_of(const std::string& row, const char* prompt_template = "plain") {
  const testing::ScratchFolder folder;
  const DataSettings settings{.validation = folder.write("rows.jsonl", row), .prompt_template = prompt_template};
  return training_data().validation(settings, 1000).at(0);
}

// Turns of the form {"role", "the rest of the message, as JSON"}.
std::string chat(std::initializer_list<std::pair<const char*, const char*>> turns) {
  Strings messages;
  for (const auto& [role, rest] : turns)
    messages.push_back(fmt::format(R"({{"role": "{}", "content": {}}})", role, rest));
  return R"({"messages": [)" + join(messages, ", ") + "]}";
}

// Texts of a letter and a number.
std::string numbered_rows(char letter, Index count) {
  std::string rows;
  for (Index row = 0; row < count; ++row) rows += fmt::format("{{\"text\": \"{}{}\"}}\n", letter, row);
  return rows;
}

const std::string kNoSystem = "<|im_start|>system\n<|im_end|>\n";
const std::string kAsked = "<|im_start|>user\nQ<|im_end|>\n<|im_start|>assistant\n";

TEST_CASE("loss falls on a completion and its end token, and on all of a text") {
  const std::string row = R"({"prompt": "2+2=", "completion": "4 ", "messages": null, "id": 7})";
  CHECK(marked(sample_of(row)) == "2+2=[4 </s>]");
  CHECK(marked(sample_of(row, "U: {prompt}\nA: ")) == "U: 2+2=\nA: [4 </s>]");
  CHECK(marked(sample_of(R"({"prompt": "Q", "completion": "A"})", "nemotron")) ==
        kNoSystem + kAsked + "<think></think>[A<|im_end|>]");
  CHECK(marked(sample_of(R"({"prompt": "Q", "completion": "<think>\nR</think>A"})", "nemotron")) ==
        kNoSystem + kAsked + "<think>\n[R</think>A<|im_end|>]\n");
  CHECK(marked(sample_of(R"({"prompt": "Q", "completion": "A</s>"})")) == "Q[A</s>]");
  CHECK(marked(sample_of(R"({"prompt": "Q", "completion": ""})")) == "Q[</s>]");
  CHECK(marked(sample_of(R"({"prompt": "", "completion": "123"})")) == "1[23</s>]");
  CHECK(marked(sample_of(R"({"text": "1 river"})", "nemotron")) == "1[ river</s>]");
}

TEST_CASE("tokens are the whole text's, unless one would reach across the start of the answer") {
  const auto tokens_of = [](const char* prompt, const char* completion) {
    return sample_of(fmt::format(R"({{"prompt": "{}", "completion": "{}"}})", prompt, completion)).tokens;
  };
  REQUIRE(tokenizer().count(" magic") == 1);
  CHECK(tokens_of("the", " magic") == tokenizer().encode("the magic</s>"));
  std::vector<Index> apart = tokenizer().encode("the ");
  tokenizer().encode("magic</s>", apart);
  CHECK(tokens_of("the ", "magic") == apart);

  // Two spaces are one token at the end of a text, and two before a digit.
  const testing::ScratchFolder folder;
  const DataSettings settings{.tasks = {},
                              .files = {{folder.write("spaces.jsonl", R"({"text": "a  "})")}},
                              .validation = folder.write("row.jsonl", R"({"prompt": "a  ", "completion": "1"})")};
  const Tokenizer spaces = train_tokenizer(settings, 300);
  REQUIRE(spaces.count("a  ") == 2);
  CHECK(TrainingData(spaces, kEndToken, 1).validation(settings, 9).at(0).tokens == spaces.encode("a  1</s>"));
}

TEST_CASE("messages in the nemotron template") {
  const auto answered = [](const char* answer) {
    const std::string text = marked(sample_of(chat({{"user", R"("Q")"}, {"assistant", answer}}), "nemotron"));
    REQUIRE(text.starts_with(kNoSystem + kAsked));
    return text.substr(kNoSystem.size() + kAsked.size());
  };
  CHECK(answered(R"("A \n\u00a0\u3000")") == "<think></think>[A<|im_end|>]\n");
  CHECK(answered(R"(" A")") == "<think></think>[ A<|im_end|>]\n");  // the tags come before the trimming
  CHECK(answered(R"(" <think>R</think> A ")") == "[<think>R</think> A<|im_end|>]\n");
  CHECK(answered(R"("<think>\n\n</think>A")") == "<think>[\n\n</think>A<|im_end|>]\n");
  CHECK(answered(R"("R</think>A")") == "[R</think>A<|im_end|>]\n");
  CHECK(answered(R"("A", "reasoning_content": "R")") == "<think>\n[R\n</think>\nA<|im_end|>]\n");
  CHECK(answered(R"("A", "reasoning_content": " ", "tool_calls": [])") == "<think></think>[A<|im_end|>]\n");
  CHECK(answered(R"([{"type": "text", "text": "A"}, {"type": "text", "text": "B"}])") ==
        "<think></think>[AB<|im_end|>]\n");

  const TrainingSample sample = sample_of(chat({{"system", R"("S")"},
                                                {"user", R"(" U ")"},
                                                {"assistant", R"("<think>old</think>x</think>\nA")"},
                                                {"user", R"("Q")"},
                                                {"assistant", R"("B", "weight": 0)"},
                                                {"user", R"("Q")"},
                                                {"assistant", R"("<think>\nnew</think>C")"}}),
                                          "nemotron");
  CHECK(marked(sample) ==
        "<|im_start|>system\nS<|im_end|>\n<|im_start|>user\n U <|im_end|>\n"
        "<|im_start|>assistant\n<think></think>[\nA<|im_end|>]\n" +
            kAsked + "<think></think>B<|im_end|>\n" + kAsked + "<think>\n[new</think>C<|im_end|>]\n");
  CHECK(sample.tokens == tokenizer().encode(tokenizer().decode(sample.tokens)));
}

TEST_CASE("messages in another template, and a prompt and completion that are messages") {
  const std::string row = chat(
      {{"system", R"("S")"}, {"user", R"("U")"}, {"assistant", R"("1")"}, {"user", R"("V")"}, {"assistant", R"("2")"}});
  CHECK(marked(sample_of(row, "Q: {prompt} A: ")) == "Q: S\n\nU A: [1</s>]\nQ: V A: [2</s>]");
  CHECK(marked(sample_of(
            R"({"prompt": [{"role": "user", "content": "U"}, {"role": "assistant", "content": "1"},)"
            R"({"role": "user", "content": "V"}], "completion": [{"role": "assistant", "content": "2"}]})")) ==
        "U1</s>\nV[2</s>]");
}

TEST_CASE("the nemotron template ends generated answers and RULER's with the end of a turn") {
  DataSettings settings = needle_fixture().with_task("niah_multikey_1");
  settings.prompt_template = "nemotron";
  settings.questions = 2;
  const std::string text = marked(training_data().open(settings, 900)->sample(0, 900));
  CHECK(split(text, "<|im_end|>]").size() == 3);
  CHECK(text.find("<|im_end|>]\n<|im_start|>") != std::string::npos);
  CHECK(marked(sample_of(R"({"input": "Q", "outputs": ["7"], "text": "other"})", "nemotron")) ==
        kNoSystem + kAsked + "<think></think>[ 7<|im_end|>]");

  const Tokenizer without(replace_all(tokenizer().json(), "<|im_end|>", "<other>"), "a tokenizer");
  CHECK(answer_end_token(settings, without, kEndToken) == kEndToken);
}

TEST_CASE("without loss_on_end, generated answers keep their end tokens and only the values are learnt") {
  DataSettings settings = needle_fixture().with_task("niah_multikey_1");
  settings.questions = 2;
  const std::string with = marked(training_data().open(settings, 900)->sample(0, 900));
  REQUIRE(split(with, "</s>]").size() == 3);
  settings.loss_on_end = false;
  CHECK(marked(training_data().open(settings, 900)->sample(0, 900)) == replace_all(with, "</s>]", "]</s>"));
}

TEST_CASE("a row that cannot be read is named by file, line and cause") {
  const auto refused = [](const std::string& row, const char* message) {
    CAPTURE(row);
    CHECK_THROWS_WITH_AS(sample_of("{\"text\": \"fine\"}\r\n\r\n" + row), Contains(message), InputError);
  };
  refused(R"({"text": "cut)", "rows.jsonl:3: not valid JSON");
  refused(R"([{"text": "a"}])", "rows.jsonl:3: the row is array");
  refused(R"({"prompt": "a", "response": "b"})", R"(this one has "prompt", "response")");
  refused(R"({"prompt": "a", "completion": 4})", R"(rows.jsonl:3: "completion" must be a string)");
  refused(R"({"prompt": [], "completion": 4})", R"("completion" must be a list)");
  refused(R"({"text": ["a"]})", R"("text" must be a string)");
  refused(R"({"input": "a", "outputs": []})", R"(rows.jsonl:3: the row needs "outputs")");
  refused(R"({"messages": "a"})", R"("messages" must be a list)");
  refused(R"({"messages": ["a"]})", "rows.jsonl:3: messages[0]: a message is an object");
  refused(R"({"messages": [], "tools": [{}]})", "tools and tool calls need the model's own chat template");
  refused(chat({{"user", R"("Q")"}, {"asistant", R"("A")"}}), "messages[1]: there is no role 'asistant'; did you mean");
  refused(chat({{"assistant", R"(null, "tool_calls": [{}])"}}), R"(a tool call needs a function's "name")");
  refused(chat({{"tool", R"("4")"}}), "tools and tool calls need");
  refused(chat({{"user", R"([{"type": "image_url"}])"}}), "the type 'image_url'");
  refused(R"({"messages": [{"role": "user", "contents": "Q"}]})", R"("content" is missing)");
  refused(chat({{"assistant", R"("A", "weight": 0.5)"}}), R"("weight" must be 0 or 1)");
}

TEST_CASE("rows that are too long, or teach nothing, are counted, cut or refused") {
  const testing::ScratchFolder folder;
  const auto path = folder.write("rows.jsonl", R"({"text": "1234"}
{"prompt": "12", "completion": "345"}
{"prompt": "123456", "completion": "7"}
{"messages": [{"role": "user", "content": "1"}]}
{"text": ""})");
  DataSettings settings{.tasks = {}, .files = {{path}}, .validation = path};
  TrainingData data = training_data();
  const auto counts_at = [&](Index length) {
    const RowCounts counts = data.open(settings, length)->row_counts().at(0);
    CHECK(data.validation(settings, length).counts().describe() == counts.describe());
    CHECK(data.validation(settings, length).size() == counts.used());
    return std::vector{counts.skipped, counts.truncated, counts.unsupervised, counts.first_line};
  };
  CHECK(counts_at(5) == std::vector<Index>{2, 0, 2, 2});
  CHECK(counts_at(8) == std::vector<Index>{0, 0, 2, 4});
  CHECK(marked(data.open(settings, 5)->sample(3, 5)) == "1[234</s>]");
  CHECK(data.validation(settings, 5)
            .counts()
            .describe()
            .starts_with(path.string() + ": 1 of 5 rows are used at a length of 5; 2 too long and skipped; 2 skipped"));
  CHECK_THROWS_WITH_AS(data.open(settings, 4), Contains("no row can be used"), InputError);
  CHECK_THROWS_WITH_AS(data.validation(settings, 4), Contains("The longest row has 8 tokens"), InputError);

  settings.overlong = Overlong::truncate;
  CHECK(counts_at(5) == std::vector<Index>{1, 1, 2, 2});
  CHECK(marked(data.validation(settings, 5).at(1)) == "12[345]");

  settings.overlong = Overlong::error;
  CHECK_THROWS_WITH_AS(data.open(settings, 8), Contains("rows.jsonl:4: the row has nothing to learn"), InputError);
  settings.files = {{folder.write("long.jsonl", numbered_rows('a', 11))}};
  CHECK_THROWS_WITH_AS(data.open(settings, 3), Contains("long.jsonl:11: a length of 3 is too short"), InputError);
  CHECK(data.open(settings, 4)->row_counts().at(0).all_whole());
}

TEST_CASE("a mix keeps to its weights, and gives each row once a pass whatever lengths are drawn") {
  const testing::ScratchFolder folder;
  const std::map<char, Index> rows = {{'a', 7}, {'b', 12}};
  DataSettings settings = needle_fixture().with_task("niah_single_1");
  const auto tasks_alone = training_data().open(settings, 400);
  settings.tasks[0].weight = 1.5;
  settings.files = {{folder.write("a.jsonl", numbered_rows('a', 7) + chat({})), 0.5},
                    {folder / "never read", 0},
                    {folder.write("b.jsonl", numbered_rows('b', 12)), 3}};
  const auto source = training_data().open(settings, 400);

  std::map<char, Strings> given;
  for (Index number = 0; number < 420; ++number) {
    const Index length = 300 + number % 100;
    const TrainingSample sample = source->sample(number, length);
    const std::string text = tokenizer().decode(sample.tokens);
    given[text[0]].push_back(text);
    if (!rows.contains(text[0])) CHECK(sample.tokens == tasks_alone->sample(number, length).tokens);
    CHECK(std::abs(static_cast<double>(given['a'].size()) - 0.1 * (number + 1)) < 1);
    CHECK(std::abs(static_cast<double>(given['b'].size()) - 0.6 * (number + 1)) < 1.5);
  }
  for (const auto& file : rows) {
    std::set<Strings> orders;
    for (auto pass = given[file.first].begin(); given[file.first].end() - pass >= file.second; pass += file.second) {
      CHECK(std::ssize(std::set(pass, pass + file.second)) == file.second);
      orders.emplace(pass, pass + file.second);
    }
    CHECK(orders.size() > 3);
  }
  CHECK_THROWS_WITH_AS(source->check_length(20), Contains("too short for niah_single_1"), InputError);

  settings.tasks.clear();
  const auto texts_for = [&](std::uint64_t seed) {
    const auto files_alone = training_data(seed).open(settings, 400);
    files_alone->check_length(1);
    Strings texts;
    for (Index number = 40; number > 0; --number) texts.push_back(marked(files_alone->sample(number, 1)));
    return texts;
  };
  CHECK(texts_for(1) == texts_for(1));
  CHECK(texts_for(1) != texts_for(2));
  settings.files[0].weight = -1;
  CHECK_THROWS_WITH_AS(training_data().open(settings, 400), Contains("a.jsonl is -1"), InputError);
}

TEST_CASE("a tokenizer learns from each part of a mix, however small") {
  const testing::ScratchFolder folder;
  DataSettings settings = needle_fixture().settings;
  settings.files = {{folder.write("chat.jsonl", chat({{"user", R"("zyzzyva")"}, {"assistant", R"(" qanat")"}}))},
                    {folder.write("text.jsonl", R"({"text": "fjord"})")},
                    {folder.write("unused.jsonl", R"({"text": "kvetch"})"), 0}};
  const Tokenizer learnt = train_tokenizer(settings, 430);
  for (const char* word : {"zyzzyva", " qanat", "fjord", " magic"}) CHECK(learnt.count(word) == 1);
  CHECK(learnt.count("kvetch") > 1);
}

}  // namespace
}  // namespace spantrain
