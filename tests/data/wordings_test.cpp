#include <doctest/doctest.h>

#include <map>
#include <set>

#include "core/text.h"
#include "data/needles/wording.h"
#include "data/ruler_generator.h"
#include "tests/data/fixtures.h"

namespace spantrain {
namespace {

std::shared_ptr<const SampleSource> open_wordings(const DataSettings& settings) {
  return TrainingData(testing::needle_fixture().tokenizer, kEndToken, 1).open(settings, 8192);
}

// Answers the last question of a prompt from its text alone.
std::vector<std::string> look_up_values(std::string_view prompt, const Wording& wording) {
  REQUIRE(prompt.ends_with(wording.prefix_end));
  prompt.remove_suffix(wording.prefix_end.size());
  const std::size_t start = prompt.rfind(wording.prefix_start) + wording.prefix_start.size();
  const std::string keys = replace_all(prompt.substr(start), ", and ", ", ");
  std::vector<std::string> values;
  for (const std::string_view key : split(keys, ", ")) {
    const auto parts = split(prompt, fmt::format("{}{}{} ", wording.needle_start, key, wording.key_to_value));
    for (const std::string_view after : std::span(parts).subspan(1)) {
      // An earlier answer prefix may read like a needle, but the end token follows its value.
      const std::string_view value = after.substr(0, after.find_first_not_of("0123456789abcdef-"));
      if (after.substr(value.size()).starts_with(wording.needle_end)) values.emplace_back(value);
    }
  }
  return values;
}

// Returns the number of questions.
Index check_worded_answers(const TrainingSample& sample, const Wording& wording) {
  const Tokenizer& tokenizer = testing::needle_fixture().tokenizer;
  const std::span<const Index> tokens = sample.tokens;
  REQUIRE(tokenizer.encode(tokenizer.decode(tokens)) == sample.tokens);
  Index questions = 0;
  for (auto first = sample.supervised.begin(), last = first; last != sample.supervised.end(); ++last) {
    if (tokens[last->position] != kEndToken) continue;
    const auto values = look_up_values(tokenizer.decode(tokens.first(first->position)), wording);
    REQUIRE(tokenizer.decode(tokens.subspan(first->position, last - first)) == " " + join(values, ", "));
    REQUIRE(tokenizer.decode(tokens.subspan(first->needle.begin, first->needle.size())) == " " + values.front());
    first = last + 1;
    ++questions;
  }
  return questions;
}

TEST_CASE("every task can be answered from its text in every wording, with many keys and questions") {
  for (const std::string& name : wording_names()) {
    for (const std::string& task : needle_task_names()) {
      CAPTURE(name);
      CAPTURE(task);
      DataSettings settings = testing::needle_fixture().with_task(task);
      settings.wordings = {name};
      settings.keys = settings.questions = 12;
      const Wording wording = wording_of(needle_task(task), name);
      const auto source = open_wordings(settings);
      Index most_questions = 0;
      for (Index number = 0; number < 6; ++number) {
        const TrainingSample sample = source->sample(number, 6000);
        CHECK(std::ssize(sample.tokens) <= 6000);
        most_questions = std::max(most_questions, check_worded_answers(sample, wording));
      }
      CHECK((most_questions > 4) == (needle_task(task).answers() == 1));

      const RulerGenerator generator(settings, ProsePart::whole, testing::needle_fixture().tokenizer, 1, name);
      const RulerSample row = generator.sample(task, 1500, 0);
      CHECK(row.input.starts_with(wording.instruction));
      CHECK(row.input.ends_with(wording.question_end));
      CHECK(look_up_values(row.input + row.answer_prefix, wording) == row.outputs);
      CHECK((row.json.find(R"("wording":")" + name) == std::string::npos) == (name == kRulerWording));
    }
  }
}

TEST_CASE("a training sample draws one of the listed wordings, and evaluation keeps to RULER's") {
  const auto& fixture = testing::needle_fixture();
  DataSettings settings = fixture.settings;
  settings.wordings = {"code", "record", "ticket"};
  const auto source = open_wordings(settings);
  std::map<std::string, Index> counts;
  for (Index number = 0; number < 150; ++number)
    ++counts[std::string(split(fixture.tokenizer.decode(source->sample(number, 500).tokens), "\n").front())];
  CHECK(counts.size() == 3);
  for (const std::string& name : settings.wordings)
    CHECK(counts[wording_of(needle_task("niah_single_1"), name).instruction] > 30);
  const RulerGenerator generator(settings, ProsePart::whole, fixture.tokenizer, 1);
  CHECK(generator.sample("niah_single_1", 500, 0).answer_prefix.starts_with(kAnswerPrefixStart));

  settings.wordings = {"lockr"};
  CHECK_THROWS_WITH_AS(open_wordings(settings), doctest::Contains("did you mean 'locker'"), InputError);
}

TEST_CASE("wordings differ in every part, and their prefixes end soon after the key") {
  std::set<std::string> parts;
  for (const std::string& name : wording_names()) {
    const Wording wording = wording_of(needle_task("niah_single_2"), name);
    parts.insert({wording.instruction, wording.needle_start, wording.question_start, wording.prefix_start});
    CHECK(split(wording.prefix_end, " ").size() <= 7);
  }
  CHECK(parts.size() == 4 * wording_names().size());
}

}  // namespace
}  // namespace spantrain
