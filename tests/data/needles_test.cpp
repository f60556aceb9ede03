#include <doctest/doctest.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <set>
#include <tuple>
#include <utility>

#include "core/text.h"
#include "data/needle_task.h"
#include "data/ruler_generator.h"
#include "tests/data/fixtures.h"

namespace spantrain {
namespace {

using doctest::Contains;
using testing::needle_fixture;

constexpr Index kStageLength = Index{1} << 20;
constexpr std::string_view kNeedleStart = "One of the special magic ";

std::shared_ptr<const SampleSource> open(const DataSettings& settings, std::uint64_t seed = 1) {
  return TrainingData(needle_fixture().tokenizer, kEndToken, seed).open(settings, kStageLength);
}

RulerGenerator generator(const std::string& task, ProsePart part = ProsePart::whole) {
  return {needle_fixture().with_task(task), part, needle_fixture().tokenizer, 1};
}

std::string text_of(const TrainingSample& sample) { return needle_fixture().tokenizer.decode(sample.tokens); }

std::string_view between(std::string_view text, std::string_view before, std::string_view after) {
  text.remove_prefix(text.find(before) + before.size());
  return text.substr(0, text.find(after));
}

Index occurrences(std::string_view text, std::string_view part) { return std::ssize(split(text, part)) - 1; }

// The minimum that the error of a length of 1 names.
template <class Check>
Index named_minimum(Check check) {
  try {
    check(1);
  } catch (const InputError& error) {
    return std::stol(std::string(between(error.what(), "the minimum is ", " ")));
  }
  return 0;
}

// Reads the answer out of the text, as a reader would.
std::vector<std::string> solve(std::string_view prompt) {
  const std::string keys =
      replace_all(between(prompt.substr(prompt.rfind("\nWhat ")), " for ", " mentioned"), ", and ", ", ");
  std::vector<std::string> values;
  for (const std::string_view key : split(keys, ", ")) {
    const auto parts = split(prompt, fmt::format(" for {} is: ", key));
    for (const std::string_view after : std::span(parts).subspan(1))
      values.emplace_back(after.substr(0, after.find('.')));
  }
  return values;
}

// `answer` is the supervised tokens of one question.
void check_answer(std::span<const Index> tokens, std::span<const SupervisedToken> answer, const NeedleTask& task,
                  const Tokenizer& tokenizer) {
  const Index start = answer.front().position;
  const auto values = solve(tokenizer.decode(tokens.first(start)));
  REQUIRE(std::ssize(values) == task.answers());
  REQUIRE(tokenizer.decode(tokens.subspan(start, answer.size() - 1)) == " " + join(values, ", "));

  REQUIRE(answer.back().position == start + std::ssize(answer) - 1);
  CHECK(answer.back().needle.empty());
  std::size_t value = 0;
  for (const auto& [position, needle] : answer.first(answer.size() - 1)) {
    if (tokenizer.bytes_of(tokens[position]) == ",") ++value;
    REQUIRE(needle.end < start);
    REQUIRE(tokenizer.decode(tokens.subspan(needle.begin, needle.size())) == " " + values[value]);
  }
}

// Returns how many different needles its answers start from.
Index check_sample(const TrainingSample& sample, const NeedleTask& task, const Tokenizer& tokenizer) {
  REQUIRE(tokenizer.encode(tokenizer.decode(sample.tokens)) == sample.tokens);
  REQUIRE(sample.supervised.back().position == std::ssize(sample.tokens) - 1);
  std::set<Index> needles;
  for (auto first = sample.supervised.begin(), last = first; last != sample.supervised.end(); ++last) {
    if (sample.tokens[last->position] != sample.tokens.back()) continue;
    check_answer(sample.tokens, {first, last + 1}, task, tokenizer);
    needles.insert(std::exchange(first, last + 1)->needle.begin);
  }
  return std::ssize(needles);
}

// A prompt's first and last lines, its prefix and its first needle, with the keys and the values blanked.
std::string skeleton(const RulerSample& sample) {
  const auto lines = split(sample.input, "\n");
  const std::string_view keys = between(sample.answer_prefix, " for ", " mentioned");
  const std::string_view key = keys.substr(0, keys.find(','));
  const std::size_t value = sample.input.find(sample.outputs[0]);
  const std::size_t needle = sample.input.rfind(kNeedleStart, value);
  const std::string text =
      fmt::format("{}|{}|{}|{}{}", lines.front(), lines.back(), sample.answer_prefix,
                  sample.input.substr(needle, value - needle), sample.input[value + sample.outputs[0].size()]);
  return fmt::format("{}|{} {} {} {}", replace_all(replace_all(text, keys, "KEYS"), key, "KEYS"),
                     occurrences(keys, ", "), occurrences(keys, ", and "), sample.outputs.size(),
                     sample.outputs[0].size());
}

}  // namespace

TEST_CASE("training samples fit, are what encoding their text gives, and point at their needles") {
  TrainingData data(needle_fixture().tokenizer, kEndToken, 1);
  for (const char* prompt_template : {"plain", "nemotron", "Q: {prompt}  \nA:"}) {
    for (const std::string& task : needle_task_names()) {
      CAPTURE(prompt_template);
      CAPTURE(task);
      DataSettings settings = needle_fixture().with_task(task);
      settings.prompt_template = prompt_template;
      const auto source = data.open(settings, kStageLength);
      const Index least = named_minimum([&](Index length) { source->check_length(length); });
      CHECK_THROWS_AS(source->sample(0, least - 1), InputError);
      for (Index number = 0; number < 80; ++number) {
        const Index length = number == 79 ? 50'000 : least + number * number / 10;
        const TrainingSample sample = source->sample(number, length);
        CHECK(std::ssize(sample.tokens) <= length);
        CHECK(std::ssize(sample.tokens) > length - 120);
        CHECK(text_of(sample).starts_with(PromptTemplate(prompt_template).before()));
        CHECK(text_of(sample).ends_with(settings.prompt_template == "nemotron" ? "<|im_end|>" : "</s>"));
        CHECK(check_sample(sample, needle_task(task), needle_fixture().tokenizer) == 1);
      }
    }
  }
}

TEST_CASE("further questions ask for other needles, as far as the task has them, and only in training") {
  for (const char* prompt_template : {"plain", "nemotron"}) {
    for (const auto& [task, questions, asked] : {std::tuple{"niah_multikey_1", 3, 3},
                                                 {"niah_multikey_1", 9, 4},
                                                 {"niah_single_2", 4, 1},
                                                 {"niah_multiquery", 4, 1}}) {
      DataSettings settings = needle_fixture().with_task(task);
      settings.prompt_template = prompt_template;
      settings.questions = questions;
      const auto source = open(settings);
      const Index least = named_minimum([&](Index length) { source->check_length(length); });
      for (Index number = 0; number < 20; ++number) {
        const TrainingSample sample = source->sample(number, least + number * number);
        CHECK(std::ssize(sample.tokens) <= least + number * number);
        CHECK(check_sample(sample, needle_task(task), needle_fixture().tokenizer) == asked);
      }
      const RulerGenerator evaluation(settings, ProsePart::whole, needle_fixture().tokenizer, 1);
      CHECK(occurrences(evaluation.sample(task, 1000, 0).input, "\nWhat ") == 1);
    }
  }
}

TEST_CASE("more keys come as far as the length has room, to tasks with one answer, and only in training") {
  for (const std::string& task : needle_task_names()) {
    CAPTURE(task);
    DataSettings settings = needle_fixture().with_task(task);
    settings.questions = 9;
    const Index least = named_minimum([&](Index length) { open(settings)->check_length(length); });
    const std::string plain_prompt = generator(task).sample(task, 2000, 0).input;
    settings.keys = 6;
    const auto source = open(settings);
    const auto asked = [&](Index number, Index length) {
      const TrainingSample sample = source->sample(number, length);
      CHECK(std::ssize(sample.tokens) <= length);
      return check_sample(sample, needle_task(task), needle_fixture().tokenizer);
    };
    const NeedleTask& kind = needle_task(task);
    CHECK(asked(0, least) == kind.keys / kind.keys_asked);
    std::set<Index> counts;
    for (Index number = 0; number < 30; ++number) counts.insert(asked(number, 3000));
    CHECK(*counts.rbegin() == (kind.answers() > 1 ? 1 : 6));
    CHECK(*counts.begin() == (kind.haystack == HaystackKind::needles ? 6 : kind.keys / kind.keys_asked));
    const RulerGenerator evaluation(settings, ProsePart::whole, needle_fixture().tokenizer, 1);
    CHECK(evaluation.sample(task, 2000, 0).input == plain_prompt);
  }
}

TEST_CASE("an answer in the text's order has the same values") {
  DataSettings settings = needle_fixture().with_task("niah_multiquery");
  const auto by_question = open(settings);
  settings.answer_order = AnswerOrder::text;
  const auto by_text = open(settings);
  const auto needles = [](const TrainingSample& sample) {
    std::vector<Index> starts;
    for (const auto& [position, needle] : sample.supervised) {
      if (!needle.empty() && (starts.empty() || starts.back() != needle.begin)) starts.push_back(needle.begin);
    }
    return starts;
  };
  std::vector<Index> expected = needles(by_question->sample(1, 1000));
  REQUIRE_FALSE(std::ranges::is_sorted(expected));
  std::ranges::sort(expected);
  CHECK(needles(by_text->sample(1, 1000)) == expected);
}

TEST_CASE("a sample is a function of its seed and number, and evaluation never sees it") {
  const DataSettings settings = needle_fixture().with_task("niah_single_1");
  const auto source = open(settings);
  const auto first = source->sample(5, 400).tokens;
  CHECK(source->sample(6, 400).tokens != first);
  CHECK(source->sample(5, 400).tokens == first);
  CHECK(open(settings)->sample(5, 400).tokens == first);
  CHECK(open(settings, 2)->sample(5, 400).tokens != first);

  const RulerGenerator evaluation = generator("niah_single_1");
  std::set<std::string> values;
  for (Index number = 0; number < 50; ++number) {
    values.insert(solve(text_of(source->sample(number, 400)))[0]);
    values.insert(evaluation.sample("niah_single_1", 400, number).outputs[0]);
    values.insert(evaluation.sample("niah_single_1", 400, number, 0.5).outputs[0]);
  }
  CHECK(values.size() == 150);
}

TEST_CASE("tasks are mixed by weight") {
  DataSettings settings = needle_fixture().settings;
  settings.tasks = {{"niah_single_1", 1}, {"niah_multikey_3", 0}, {"niah_multikey_1", 3}};
  const auto source = open(settings);
  std::array<int, 5> by_needles{};
  for (Index number = 0; number < 2000; ++number)
    ++by_needles.at(occurrences(text_of(source->sample(number, 320)), kNeedleStart));
  CHECK(std::abs(by_needles[1] - 500) < 70);
  CHECK(by_needles[1] + by_needles[4] == 2000);

  settings.tasks = {{"niah_single_1", 0}};
  CHECK_THROWS_WITH_AS(open(settings), Contains("above zero"), InputError);
  settings.tasks = {{"niah_single_1", -1}};
  CHECK_THROWS_WITH_AS(open(settings), Contains("the weight of niah_single_1"), InputError);
  settings.tasks = {{"niah_multiqeury"}};
  CHECK_THROWS_WITH_AS(open(settings), Contains("did you mean 'niah_multiquery'"), InputError);
}

TEST_CASE("with next to no haystack, the needle that is asked for is any of the four") {
  const auto source = open(needle_fixture().with_task("niah_multikey_1"));
  const Index length = named_minimum([&](Index tokens) { source->check_length(tokens); }) + 5;
  std::array<int, 4> by_place{};
  for (Index number = 0; number < 1000; ++number) {
    const std::string text = text_of(source->sample(number, length));
    ++by_place.at(occurrences(text.substr(0, text.find(solve(text)[0])), kNeedleStart) - 1);
  }
  for (const int count : by_place) CHECK(std::abs(count - 250) < 55);
}

TEST_CASE("training puts needles everywhere, the very ends included, even in one endless sentence") {
  const testing::ScratchFolder folder;
  DataSettings settings = needle_fixture().with_task("niah_single_2");
  settings.haystack = folder.write("endless.txt", replace_all(testing::awkward_prose(500), ".", ""));
  const auto source = open(settings);
  std::array<int, 10> by_tenth{};
  std::set<std::string> openings;
  int first = 0;
  int last = 0;
  for (Index number = 0; number < 1000; ++number) {
    const std::string text = text_of(source->sample(number, 600));
    const std::string_view haystack = between(text, "\n", "\n");
    const std::size_t start = haystack.find(kNeedleStart);
    const std::size_t size = haystack.find('.') + 1 - start;
    ++by_tenth.at(10 * start / (haystack.size() - size + 1));
    first += start == 0 ? 1 : 0;
    last += start + size == haystack.size() ? 1 : 0;
    openings.emplace(haystack.substr(0, 40));
  }
  for (const int count : by_tenth) CHECK(count > 50);
  CHECK(std::min(first, last) > 15);
  CHECK(std::max(first, last) < 80);
  CHECK(openings.size() > 700);
}

TEST_CASE("text samples keep 128 tokens free, fill their length, and can be answered") {
  const Tokenizer& tokenizer = needle_fixture().tokenizer;
  for (const std::string& task : needle_task_names()) {
    CAPTURE(task);
    const RulerGenerator samples = generator(task);
    const Index least = named_minimum([&](Index length) { samples.check_length(task, length); });
    CHECK_THROWS_AS(samples.sample(task, least - 1, 0), InputError);
    for (const Index length : {least, Index{4096}, Index{4097}, Index{100'000}}) {
      const RulerSample sample = samples.sample(task, length, 0);
      const Index used = tokenizer.count(sample.input + sample.answer_prefix) + 128;
      CHECK(used <= length);
      if (length >= 4096) CHECK(100 * used >= 97 * length);
      CHECK(between(sample.json, "\"length\":", ",") == std::to_string(used));
      CHECK(solve(sample.input) == sample.outputs);
      CHECK(sample.input.ends_with("text?"));
      CHECK(sample.input.find("  ") == std::string::npos);
    }
  }
}

TEST_CASE("a fixed depth puts the needle there, between two sentences") {
  for (const char* task : {"niah_single_1", "niah_single_2", "niah_multikey_1", "niah_multikey_2"}) {
    const RulerGenerator samples = generator(task);
    for (int tenth = 0; tenth <= 10; ++tenth) {
      CAPTURE(task);
      CAPTURE(tenth);
      const RulerSample sample = samples.sample(task, 16384, 0, tenth / 10.0);
      const std::string& text = sample.input;
      const std::size_t start = text.rfind(kNeedleStart, text.find(sample.outputs[0]));
      const std::size_t end = text.find('.', start) + 1;
      CHECK(std::abs(static_cast<double>(start) / static_cast<double>(text.size()) - tenth / 10.0) < 0.02);
      CHECK((tenth == 0) == (start == text.find('\n') + 1));
      CHECK((tenth == 10) == (end == text.rfind('\n')));
      if (tenth < 10) CHECK(text[start - 2] == '.');
    }
  }
}

TEST_CASE("training and evaluation share no prose") {
  const auto items = [](std::string_view text) {
    std::set<Index> numbers;
    const auto parts = split(text, "Item ");
    for (const std::string_view part : std::span(parts).subspan(1))
      numbers.insert(std::strtol(part.data(), nullptr, 10));
    numbers.erase(0);
    return numbers;
  };
  const auto trained = items(text_of(open(needle_fixture().with_task("niah_single_2"))->sample(0, 65536)));
  const auto held_out = items(generator("niah_single_2", ProsePart::held_out).sample("niah_single_2", 65536, 0).input);
  CHECK(std::abs(std::ssize(held_out) - 200) < 15);
  CHECK(std::abs(std::ssize(trained) - 800) < 15);
  CHECK(*trained.rbegin() < *held_out.begin());
}

TEST_CASE("word lists and tokenizers that cannot serve are refused") {
  const testing::ScratchFolder folder;
  DataSettings settings = needle_fixture().with_task("niah_multikey_1");
  settings.adjectives = folder.write("one.txt", "odd\nodd\n");
  settings.nouns = folder.write("three.txt", "owl\nfig\nelk\n");
  CHECK_THROWS_WITH_AS(open(settings), Contains("too few different keys"), InputError);
  settings.nouns = folder.write("none.txt", "\n \n");
  CHECK_THROWS_WITH_AS(open(settings), Contains("none.txt holds no words"), InputError);

  const Tokenizer in_threes(replace_all(needle_fixture().tokenizer.json(), R"("Regex": ")", R"("Regex": "...|)"),
                            "threes");
  CHECK_THROWS_WITH_AS(TrainingData(in_threes, kEndToken, 1).open(needle_fixture().settings, kStageLength),
                       Contains("need a tokenizer"), InputError);
}

TEST_CASE("the wording and the lengths are those of RULER's own files") {
  const auto files = testing::outside_file("data/ruler");
  const auto tekken = testing::outside_file("data/tekken");
  if (!files || !tekken) return;
  const Tokenizer tokenizer = Tokenizer::from_file(*tekken);
  for (const std::string& task : ruler_task_names()) {
    if (!task_named(task).is_needle_task) continue;
    CAPTURE(task);
    const RulerSample theirs = read_ruler_file(*files / (task + "-4k.jsonl")).front();
    const DataSettings settings = needle_fixture().with_task(task);
    const RulerSample ours = RulerGenerator(settings, ProsePart::whole, tokenizer, 1).sample(task, 4096, 0);
    CHECK(skeleton(ours) == skeleton(theirs));
    if (needle_task(task).haystack == HaystackKind::noise) CHECK(occurrences(theirs.input, kNoiseLine) > 100);
    for (const RulerSample& sample : {theirs, ours}) {
      const Index length = std::stol(std::string(between(sample.json, "\"length\":", ",")));
      CHECK(length == tokenizer.count(sample.prompt(PromptTemplate())) + kRulerAnswerTokens);
    }
    check_sample(TrainingData(tokenizer, kEndToken, 1).open(settings, 4096)->sample(0, 4096), needle_task(task),
                 tokenizer);
  }
}

}  // namespace spantrain
