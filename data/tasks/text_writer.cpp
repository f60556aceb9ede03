#include "data/tasks/text_writer.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "data/prompt_template.h"
#include "data/token_offsets.h"

namespace spantrain::inline data {
namespace {

class TextWriter final : public QuestionWriter {
 public:
  TextWriter(const Task& task, const TaskSetup& setup, WriteDraft write, std::string caveat)
      : QuestionWriter(task, setup.use),
        tokenizer_(setup.ingredients.tokenizer()),
        around_(setup.settings.prompt_template, tokenizer_),
        template_tokens_(tokenizer_.count(around_.before() + around_.after())),
        write_(std::move(write)),
        caveat_(std::move(caveat)) {
    // As for the needle tasks, the minimum length is one that an eighth of all draws fit.
    std::vector<Index> lengths(kLengthTrials);
    for (Index trial = 0; trial < kLengthTrials; ++trial)
      lengths[trial] = size_of(encode(Random(0, "least length", trial), {}));
    std::ranges::sort(lengths);
    least_length_ = lengths[kLengthTrials / 8];
  }

  Question draw(Random& random, Index length, std::optional<double> depth) const override {
    check_length(length);
    const DraftRequest request{length, length - template_tokens_ - task().answer_tokens, 0, depth};
    for (Index attempt = 0; attempt < kMostDraws; ++attempt) {
      const Random sample(random.bits(), "draft");
      Question bare = encode(sample, request);
      if (size_of(bare) <= length) return fill(sample, request, std::move(bare));
    }
    throw InputError("a length of {} is too short for {}: no sample that was drawn fits", length, task().name);
  }

  Index least_length() const override { return least_length_; }
  std::string caveat() const override { return caveat_; }

 private:
  static constexpr Index kLengthTrials = 64;
  static constexpr int kMostFillers = 10;

  Index size_of(const Question& question) const {
    return std::ssize(question.tokens) + answer_room(question, tokenizer_);
  }

  Question encode(Random random, const DraftRequest& request) const {
    const Draft draft = write_(random, request);
    const std::string text = around_.before() + draft.prompt + around_.after() + draft.answer_prefix;
    Question question{
        tokenizer_.encode(text), draft.values,       std::vector<Range>(draft.values.size()), {}, draft.answer_prefix,
        draft.separators,        draft.other_outputs};
    if (draft.evidence.empty()) return question;
    const TokenOffsets offsets(tokenizer_, text, question.tokens);
    const Index start = std::ssize(around_.before());
    for (std::size_t value = 0; value < draft.evidence.size(); ++value)
      question.needles.at(value) =
          offsets.holding({start + draft.evidence[value].begin, start + draft.evidence[value].end});
    return question;
  }

  // Scales the filler by how far the last try was off, until less than 1% of the length is left. Where that would not
  // lie between an amount that fits and one that does not, it bisects.
  Question fill(const Random& random, DraftRequest request, Question best) const {
    const Index bare = size_of(best);
    const Index slack = request.length / 100;
    const Index wanted = request.length - slack / 2 - bare;
    Range bounds{0, 64 * request.length};
    request.filler = wanted;
    for (int trial = 0; trial < kMostFillers && size_of(best) < request.length - slack && bounds.size() > 1; ++trial) {
      Question question = encode(random, request);
      const Index size = size_of(question);
      (size <= request.length ? bounds.begin : bounds.end) = request.filler;
      if (size <= request.length && size > size_of(best)) best = std::move(question);
      const double factor = size > bare ? static_cast<double>(wanted) / static_cast<double>(size - bare) : 2;
      const Index scaled = std::llround(static_cast<double>(request.filler) * factor);
      const Index halfway = std::min((bounds.begin + bounds.end) / 2, 2 * request.filler);
      request.filler = scaled > bounds.begin && scaled < bounds.end ? scaled : halfway;
    }
    return best;
  }

  Tokenizer tokenizer_;
  PromptTemplate around_;
  Index template_tokens_;
  WriteDraft write_;
  std::string caveat_;
  Index least_length_ = 0;
};

}  // namespace

std::unique_ptr<QuestionWriter> text_writer(const Task& task, const TaskSetup& setup, WriteDraft write,
                                            std::string caveat) {
  return std::make_unique<TextWriter>(task, setup, std::move(write), std::move(caveat));
}

}  // namespace spantrain::inline data
