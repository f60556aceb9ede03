// RULER's question answering: the documents that a question needs are hidden among others from the same file. qa_1 is
// made from SQuAD, and qa_2 from HotpotQA.
#include <algorithm>
#include <set>

#include "data/tasks/random_text.h"
#include "data/tasks/text_writer.h"

namespace spantrain::inline data {
namespace {

constexpr std::string_view kQaInstruction =
    "Answer the question based on the given documents. Only give me the answer and do not output any other words.";
constexpr std::string_view kQaOpening = "\n\nThe following are given documents.";
constexpr std::string_view kQaPrefix = " Answer:";

std::string document_heading(std::size_t number) { return fmt::format("\n\nDocument {}:\n", number); }

// Whole documents that together take nearly all of a number of tokens.
class DocumentPicker {
 public:
  DocumentPicker(const QaSet& set, const Tokenizer& tokenizer, Index room)
      : set_(set), tokenizer_(tokenizer), room_(room) {}

  // Those on the question's topic come first. None repeats until all have been used, and the evidence never does,
  // unless the file has nothing else.
  std::vector<Index> pick(const QaQuestion& question, Random& random) {
    std::vector<Index> related = set_.topics[question.topic];
    shuffle_items(related, random);
    std::set<Index> tried(question.evidence.begin(), question.evidence.end());
    const std::set<Index> never_repeated = tried.size() < set_.usable.size() ? tried : std::set<Index>();
    for (const Index enough = room_ / 400; room_ > enough && misfits_ < kMostMisfits;) {
      if (tried.size() == set_.usable.size() && misfits_ > 0) break;
      if (tried.size() == set_.usable.size()) tried = never_repeated;
      const Index document = related.empty() ? set_.usable[random.below(std::ssize(set_.usable))] : related.back();
      if (!related.empty()) related.pop_back();
      if (tried.insert(document).second) offer(document);
    }
    return documents_;
  }

 private:
  static constexpr Index kMostMisfits = 24;

  // One that does not fit may still take the place of a shorter one.
  void offer(Index document) {
    const Index size = tokenizer_.count(document_heading(documents_.size() + 2) + set_.documents[document]);
    if (size <= room_) {
      room_ -= size;
      documents_.push_back(document);
      return sizes_.push_back(size);
    }
    ++misfits_;
    for (Index at = std::ssize(sizes_) - 1; at >= 0; --at) {
      if (size <= sizes_[at] || size - sizes_[at] > room_) continue;
      room_ -= size - sizes_[at];
      documents_[at] = document;
      sizes_[at] = size;
      return;
    }
  }

  const QaSet& set_;
  const Tokenizer& tokenizer_;
  Index room_;
  Index misfits_ = 0;
  std::vector<Index> documents_;
  std::vector<Index> sizes_;
};

// The depth is that of the document with the answer, counted in documents.
Draft write_qa(const QaSet& set, const Tokenizer& tokenizer, Random& random, const DraftRequest& request) {
  const QaQuestion& question = set.questions[random.below(std::ssize(set.questions))];
  const double depth = request.depth.value_or(random.uniform());
  std::vector<Index> documents = DocumentPicker(set, tokenizer, request.filler).pick(question, random);
  documents.insert(documents.end(), question.evidence.begin() + 1, question.evidence.end());
  shuffle_items(documents, random);
  const std::size_t place =
      std::min(static_cast<std::size_t>(depth * static_cast<double>(documents.size() + 1)), documents.size());
  documents.insert(documents.begin() + static_cast<Index>(place), question.evidence.front());

  Draft draft{fmt::format("{}{}", kQaInstruction, kQaOpening), std::string(kQaPrefix), {question.answers.front()}};
  draft.other_outputs.assign(question.answers.begin() + 1, question.answers.end());
  for (std::size_t number = 0; number < documents.size(); ++number) {
    const Index start = std::ssize(draft.prompt.append(document_heading(number + 1)));
    draft.prompt += set.documents[documents[number]];
    if (number == place && !question.answer_bytes.empty())
      draft.evidence = {{start + question.answer_bytes.begin, start + question.answer_bytes.end}};
  }
  draft.prompt += fmt::format("\n\n{}\n\nQuestion: {}", kQaInstruction, question.text);
  return draft;
}

// Of several files, the task takes the first that is in its own format.
std::unique_ptr<QuestionWriter> open_qa(const Task& task, const TaskSetup& setup, QaFormat format) {
  const std::vector<std::filesystem::path>& files = setup.settings.qa;
  const char* own = format == QaFormat::squad ? "SQuAD" : "HotpotQA";
  require(!files.empty(), "{} needs a file of questions, such as {}'s; name it with --qa PATH, or data.qa in a recipe",
          task.name, own);
  const auto is_own = [&](const std::filesystem::path& file) {
    return setup.ingredients.questions(file)->format == format;
  };
  const auto file = std::ranges::find_if(files, is_own);
  const std::shared_ptr<const QaSet> set = setup.ingredients.questions(file == files.end() ? files.front() : *file);
  const auto write = [set, tokenizer = setup.ingredients.tokenizer()](Random& random, const DraftRequest& request) {
    return write_qa(*set, tokenizer, random, request);
  };
  if (file != files.end()) return text_writer(task, setup, write);
  return text_writer(
      task, setup, write,
      fmt::format("RULER makes {} from {}, but no file of questions is in that format, so it is made from {}",
                  task.name, own, files.front().string()));
}

Task qa_task(std::string name, QaFormat format) {
  return {
      .name = std::move(name),
      .open = [format](const Task& task, const TaskSetup& setup) { return open_qa(task, setup, format); },
      .score = score_any_output,
      .answer_tokens = 32,
      .recognises = has_instruction(kQaInstruction.substr(0, kQaInstruction.find('.'))),
      .fixed_text = fmt::format("{}{}{}\n\nQuestion:{}", kQaInstruction, kQaOpening, document_heading(1), kQaPrefix),
      .accepts_any_output = true,
      .reads_qa = true};
}

}  // namespace

std::vector<Task> qa_tasks() { return {qa_task("qa_1", QaFormat::squad), qa_task("qa_2", QaFormat::hotpot)}; }

}  // namespace spantrain::inline data
