#include "data/needles/needle_writer.h"

#include <algorithm>
#include <utility>

#include "data/prompt_template.h"

namespace spantrain::inline data {
namespace {

// The minimum length is one that an eighth of all random prompts fit. Needle keys then still vary at that length, and
// the chance that kMostDraws tries in a row are all too long is negligible.
constexpr Index kTrialDraws = 128;
// Depths are drawn from a little beyond 0 to 1, so that the very start and the very end each get their share.
constexpr double kDepthMargin = 0.03;
constexpr Index kNoiseLines = 64;

std::string draw_uuid(Random& random) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string uuid = "xxxxxxxx-xxxx-4xxx-yxxx-xxxxxxxxxxxx";
  for (char& place : uuid) {
    if (place == 'x') place = kDigits[random.below(16)];
    if (place == 'y') place = kDigits[8 + random.below(4)];
  }
  return uuid;
}

std::shared_ptr<const Haystack> noise_lines(const Tokenizer& tokenizer) {
  std::vector<Index> tokens;
  std::vector<Index> starts = {0};
  for (Index line = 0; line < kNoiseLines; ++line) {
    tokenizer.encode(fmt::format("{}\n", kNoiseLine), tokens);
    starts.push_back(std::ssize(tokens));
  }
  return std::make_shared<Haystack>(Haystack::of_lines(std::move(tokens), std::move(starts)));
}

}  // namespace

NeedleWriter::NeedleWriter(const Task& task, const TaskSetup& setup)
    : QuestionWriter(task, setup.use),
      kind_(needle_task(task.name)),
      wording_(wording_of(kind_, setup.wording)),
      tokenizer_(setup.ingredients.tokenizer()),
      answer_order_(setup.use == SampleUse::evaluation ? AnswerOrder::question : setup.settings.answer_order),
      most_questions_(setup.use == SampleUse::evaluation ? 1 : setup.settings.questions),
      most_keys_(setup.use == SampleUse::evaluation || kind_.answers() > 1
                     ? kind_.keys
                     : std::max(setup.settings.keys, kind_.keys)) {
  const PromptTemplate around(setup.settings.prompt_template, tokenizer_);
  opening_ = tokenizer_.encode(around.before() + wording_.instruction + "\n");
  follow_up_start_ = tokenizer_.encode(around.between_turns() + wording_.question_start);
  needle_start_ = tokenizer_.encode(wording_.needle_start);
  question_start_ = tokenizer_.encode("\n" + wording_.question_start);
  question_to_prefix_ = tokenizer_.encode(wording_.question_end + around.after() + wording_.prefix_start);
  prefix_end_ = tokenizer_.encode(wording_.prefix_end);

  if (kind_.key == ItemKind::words) words_ = setup.ingredients.key_words(setup.settings);
  // A task of other needles draws its own lines, and takes only their separator from here.
  haystack_ = kind_.haystack == HaystackKind::essay ? setup.ingredients.essay(setup.settings) : noise_lines(tokenizer_);
  least_length_ = find_least_length(kind_.keys);
  if (most_keys_ > kind_.keys) tokens_per_key_ = std::max<Index>(find_least_length(kind_.keys + 1) - least_length_, 1);
  check_splicing();
}

Question NeedleWriter::draw(Random& random, Index length, std::optional<double> depth) const {
  check_length(length);
  for (Index attempt = 0; attempt < kMostDraws; ++attempt) {
    const Draw draw = draw_needles(random, draw_key_count(random, length), depth);
    Question bare = write(draw, *haystack_, {}, least_length_ + kRulerAnswerTokens);
    const Index most_tokens = length - answer_room(bare, tokenizer_);
    const Index room = most_tokens - std::ssize(bare.tokens);
    if (room == 0) return bare;
    if (room > 0) return fill(random, draw, room, most_tokens);
  }
  throw InputError("a length of {} is too short for {}: no keys that were drawn fit", length, kind_.name);
}

std::string NeedleWriter::draw_item(Random& random, ItemKind kind) const {
  if (kind == ItemKind::uuid) return draw_uuid(random);
  if (kind == ItemKind::number) return std::to_string(1'000'000 + random.below(9'000'000));
  const std::string& adjective = words_->adjectives[random.below(std::ssize(words_->adjectives))];
  return adjective + "-" + words_->nouns[random.below(std::ssize(words_->nouns))];
}

std::string NeedleWriter::draw_key(Random& random, std::span<const std::string> taken) const {
  for (Index attempt = 0; attempt < kMostDraws; ++attempt) {
    std::string key = draw_item(random, kind_.key);
    if (std::ranges::find(taken, key) == taken.end()) return key;
  }
  throw InputError("the word lists give too few different keys for {}; add words to them", kind_.name);
}

// Needles and questions leave a third of the length to the haystack.
Index NeedleWriter::draw_key_count(Random& random, Index length) const {
  if (most_keys_ == kind_.keys) return kind_.keys;
  const Index more = std::clamp<Index>((length / 3 * 2 - least_length_) / tokens_per_key_, 0, most_keys_ - kind_.keys);
  // Where every line is a needle anyway, asking for fewer of them would teach nothing else.
  return kind_.keys + (kind_.haystack == HaystackKind::needles ? more : random.below(more + 1));
}

NeedleWriter::Draw NeedleWriter::draw_needles(Random& random, Index keys, std::optional<double> depth) const {
  const double margin = depth ? 0 : kDepthMargin;
  Draw draw;
  for (Index key = 0; key < keys; ++key) {
    draw.keys.push_back(draw_key(random, draw.keys));
    for (Index value = 0; value < kind_.values_per_key; ++value) {
      draw.needles.push_back(
          {draw.keys.back(), draw_item(random, kind_.value), random.uniform() * (1 + 2 * margin) - margin});
    }
  }
  if (depth) draw.needles.front().depth = *depth;
  std::ranges::sort(draw.needles, {}, &Needle::depth);
  return draw;
}

// Lines of more than `room` tokens in all, so that none is used twice.
Haystack NeedleWriter::draw_other_needles(Random& random, const Draw& draw, Index room) const {
  Splicer text(tokenizer_, room + least_length_);
  std::vector<Index> starts = {0};
  while (starts.back() <= room) {
    const std::string key = draw_key(random, draw.keys);
    write_needle(text, key, draw_item(random, kind_.value));
    text.write("\n");
    starts.push_back(text.cut());
  }
  return Haystack::of_lines(text.finish(), std::move(starts));
}

// Returns the token at which the space before the value starts.
Index NeedleWriter::write_needle(Splicer& text, std::string_view key, std::string_view value) const {
  text.write(needle_start_);
  text.write(key);
  text.write(wording_.key_to_value);
  const Index value_start = text.cut();
  text.write(" ");
  text.write(value);
  text.write(wording_.needle_end);
  return value_start;
}

// In the order of the answer. One key's values always go by the text.
std::vector<Index> NeedleWriter::needles_answering(const Draw& draw, Index number) const {
  std::vector<Index> places;
  for (const std::string& key : std::span(draw.keys).subspan(number * kind_.keys_asked, kind_.keys_asked)) {
    for (Index at = 0; at < std::ssize(draw.needles); ++at) {
      if (draw.needles[at].key == key) places.push_back(at);
    }
  }
  if (answer_order_ == AnswerOrder::text) std::ranges::sort(places);
  return places;
}

// Ends `text` with the rest of question `number`, from its keys to the answer prefix.
Question NeedleWriter::ask(Splicer text, const Draw& draw, Index number) const {
  const std::string keys = list_keys(std::span(draw.keys).subspan(number * kind_.keys_asked, kind_.keys_asked));
  text.write(keys);
  text.write(question_to_prefix_);
  text.write(keys);
  text.write(prefix_end_);
  return {text.finish(), {}, {}, {}, wording_.prefix_start};
}

Question NeedleWriter::write(const Draw& draw, const Haystack& haystack, Range units, Index capacity) const {
  Splicer text(tokenizer_, capacity);
  text.write(opening_);
  std::vector<Index> value_starts;
  Index unit = units.begin;
  for (const Needle& needle : draw.needles) {
    if (!value_starts.empty()) text.write(haystack.separator());
    if (const Index place = units.empty() ? unit : haystack.place(units, needle.depth); place > unit) {
      haystack.write(text, {std::exchange(unit, place), place});
      text.write(haystack.separator());
    }
    value_starts.push_back(write_needle(text, needle.key, needle.value));
  }
  if (unit < units.end) text.write(haystack.separator());
  haystack.write(text, {unit, units.end});

  text.write(question_start_);
  Question question = ask(std::move(text), draw, 0);
  const Index questions = std::min(most_questions_, std::ssize(draw.keys) / kind_.keys_asked);
  for (Index number = 1; number < questions; ++number) {
    Splicer follow_up(tokenizer_, 0);
    follow_up.write(follow_up_start_);
    question.follow_ups.push_back(ask(std::move(follow_up), draw, number));
  }

  for (Index number = 0; number < questions; ++number) {
    Question& asking = number == 0 ? question : question.follow_ups[number - 1];
    for (const Index at : needles_answering(draw, number)) {
      const std::string& value = asking.values.emplace_back(draw.needles[at].value);
      asking.needles.push_back(
          tokens_holding(tokenizer_, question.tokens, value_starts[at], {0, 1 + std::ssize(value)}));
    }
  }
  return question;
}

// The words at a haystack's ends may take other tokens than they did inside it: it is cut back until the prompt fits.
Question NeedleWriter::fill(Random& random, const Draw& draw, Index room, Index most_tokens) const {
  std::optional<Haystack> others;
  if (kind_.haystack == HaystackKind::needles) others = draw_other_needles(random, draw, room);
  const Haystack& haystack = others ? *others : *haystack_;
  for (Range units = haystack.fit(others ? 0 : random.below(haystack.size()), room);; --units.end) {
    Question question = write(draw, haystack, units, most_tokens + kRulerAnswerTokens);
    if (std::ssize(question.tokens) <= most_tokens) return question;
  }
}

Index NeedleWriter::find_least_length(Index keys) const {
  Random random(0, "least length");
  std::vector<Index> lengths;
  for (Index trial = 0; trial < kTrialDraws; ++trial) {
    const Question bare = write(draw_needles(random, keys, {}), *haystack_, {}, 0);
    lengths.push_back(std::ssize(bare.tokens) + answer_room(bare, tokenizer_));
  }
  std::ranges::sort(lengths);
  return lengths[kTrialDraws / 8];
}

void NeedleWriter::check_splicing() const {
  Random random(0, "splicing");
  const Question question = draw(random, 4 * least_length_, {});
  require(tokenizer_.encode(tokenizer_.decode(question.tokens)) == question.tokens,
          "needle tasks need a tokenizer whose tokens never reach across the space before a word, and this one's do");
}

}  // namespace spantrain::inline data
