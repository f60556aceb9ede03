#include "data/tasks/qa_file.h"

#include <algorithm>
#include <map>
#include <nlohmann/json.hpp>
#include <set>
#include <utility>

#include "core/text.h"
#include "core/utf8.h"
#include "data/chat/read_conversation.h"
#include "data/json_lines.h"

namespace spantrain::inline data {
namespace {

// SQuAD's `answer_start` counts characters. If the answer is not there, it is taken from where it first stands.
Range answer_bytes_in(std::string_view document, std::string_view answer, Index character) {
  std::size_t at = 0;
  for (Index passed = 0; at < document.size(); ++at) {
    if (starts_character(document[at]) && passed++ == character) break;
  }
  if (!document.substr(at).starts_with(answer)) at = document.find(answer);
  return at == std::string_view::npos ? Range() : Range{static_cast<Index>(at), static_cast<Index>(at + answer.size())};
}

// The authors' files have a list of records where the Hub's tables have a record of lists.
std::vector<Json> column_of(const Json& records, const char* key, std::size_t place_in_pair) {
  if (records.is_object()) return records.at(key).get<std::vector<Json>>();
  std::vector<Json> column;
  for (const Json& record : records) column.push_back(record.is_array() ? record.at(place_in_pair) : record.at(key));
  return column;
}

class QaReader {
 public:
  void add_row(const Json& row) {
    if (row.contains("data") || row.contains("paragraphs")) {
      for (const Json& article : row.contains("data") ? row["data"] : Json::array({row})) add_article(article);
      return;
    }
    require(has_field(row, "context") && has_field(row, "question"),
            R"(expected SQuAD's format, with "data", or a row with "question" and "context", as in HotpotQA)");
    if (!row["context"].is_string()) return add_hotpot_question(row);
    const auto [topic, is_new] = topics_by_title_.try_emplace(row.value("title", Json()).dump(), set_.topics.size());
    if (is_new) set_.topics.emplace_back();
    add_squad_question(row, add_document(string_field(row, "context"), topic->second), topic->second);
  }

  QaSet finish() { return std::move(set_); }

 private:
  Index add_document(const std::string& text, Index topic) {
    const auto [known, is_new] = numbers_.try_emplace(text, set_.documents.size());
    if (is_new) set_.documents.push_back(text);
    if (in_topics_.emplace(topic, known->second).second) set_.topics[topic].push_back(known->second);
    return known->second;
  }

  void add_article(const Json& article) {
    const Index topic = std::ssize(set_.topics);
    set_.topics.emplace_back();
    for (const Json& paragraph : article.at("paragraphs")) {
      const Index document = add_document(string_field(paragraph, "context"), topic);
      for (const Json& entry : paragraph.at("qas")) add_squad_question(entry, document, topic);
    }
  }

  void add_squad_question(const Json& entry, Index document, Index topic) {
    if (entry.value("is_impossible", Json()) == true) return;
    const Json answers = nested_field(entry, "answers");
    QaQuestion question{string_field(entry, "question"), {}, {document}, {}, topic};
    for (const Json& text : column_of(answers, "text", 0)) {
      if (!trim(text.get<std::string>()).empty()) question.answers.push_back(text.get<std::string>());
    }
    if (question.answers.empty()) return;
    const Json starts = (answers.is_object() ? answers : answers.at(0)).value("answer_start", Json());
    const Json start = starts.is_array() ? starts.at(0) : starts;
    question.answer_bytes = answer_bytes_in(set_.documents[document], question.answers.front(),
                                            start.is_number_integer() ? start.get<Index>() : -1);
    set_.questions.push_back(std::move(question));
  }

  // A document is its title and its sentences. Without "supporting_facts", the question needs all of its context.
  void add_hotpot_question(const Json& row) {
    set_.format = QaFormat::hotpot;
    if (!has_field(row, "answer") || trim(string_field(row, "answer")).empty()) return;
    QaQuestion question{string_field(row, "question"), {string_field(row, "answer")}, {}, {}, std::ssize(set_.topics)};
    set_.topics.emplace_back();
    const std::vector<Json> titles = column_of(row["context"], "title", 0);
    const std::vector<Json> sentences = column_of(row["context"], "sentences", 1);
    const std::vector<Json> supporting = column_of(row.value("supporting_facts", Json()), "title", 0);
    require(titles.size() == sentences.size(), R"("context" needs the sentences of each title)");
    for (std::size_t number = 0; number < titles.size(); ++number) {
      const std::string text = join(sentences[number].get<std::vector<std::string>>(), "");
      const Index document = add_document(titles[number].get<std::string>() + "\n" + text, question.topic);
      if (std::ranges::count(supporting, titles[number]) > 0 && std::ranges::count(question.evidence, document) == 0)
        question.evidence.push_back(document);
    }
    if (question.evidence.empty()) question.evidence = set_.topics.back();
    if (question.evidence.empty()) return;
    locate_answer(question);
    set_.questions.push_back(std::move(question));
  }

  void locate_answer(QaQuestion& question) const {
    const std::string& answer = question.answers.front();
    if (answer == "yes" || answer == "no") return;
    for (Index& document : question.evidence) {
      question.answer_bytes = answer_bytes_in(set_.documents[document], answer, -1);
      if (!question.answer_bytes.empty()) return std::swap(document, question.evidence.front());
    }
  }

  QaSet set_;
  std::map<std::string, Index> numbers_;  // of the documents
  std::map<std::string, Index> topics_by_title_;
  std::set<std::pair<Index, Index>> in_topics_;  // a topic and a document
};

// The questions on one paragraph stay together, and neither part sees the documents that only the other's need.
void keep_part(QaSet& set, ProsePart part) {
  std::vector<QaQuestion>& questions = set.questions;
  auto cut = questions.begin() + std::max<Index>(std::ssize(questions) * 4 / 5, 1);
  while (cut != questions.end() && cut->evidence == std::prev(cut)->evidence) ++cut;
  if (cut == questions.end()) {
    while (cut != questions.begin() && std::prev(cut)->evidence == questions.back().evidence) --cut;
  }
  const auto first = part == ProsePart::training ? cut : questions.begin();
  const auto last = part == ProsePart::training ? questions.end() : cut;
  std::set<Index> hidden;
  for (auto other = first; other != last; ++other) hidden.insert(other->evidence.begin(), other->evidence.end());
  questions.erase(first, last);
  for (const QaQuestion& question : questions) {
    for (const Index document : question.evidence) hidden.erase(document);
  }
  for (std::vector<Index>& topic : set.topics)
    std::erase_if(topic, [&](Index document) { return hidden.contains(document); });
}

}  // namespace

QaSet read_qa_file(const std::filesystem::path& path, ProsePart part) {
  QaReader reader;
  for_each_json_line(path, [&reader](const JsonLine& line) {
    try {
      reader.add_row(line.value);
    } catch (const Json::exception& error) {
      throw InputError("this is in neither SQuAD's format nor HotpotQA's: {:.200}", error.what());
    }
  });
  QaSet set = reader.finish();
  require(!set.questions.empty(), "{} has no question with an answer", path.string());
  if (part != ProsePart::whole) {
    const auto is_on_other_documents = [&set](const QaQuestion& one) {
      return one.evidence != set.questions.back().evidence;
    };
    require(std::ranges::any_of(set.questions, is_on_other_documents),
            "{} has too few documents with questions to keep its last fifth for evaluation", path.string());
    keep_part(set, part);
  }
  std::set<Index> topics;
  for (const QaQuestion& question : set.questions) topics.insert(question.topic);
  std::set<Index> usable;
  for (const Index topic : topics) usable.insert(set.topics[topic].begin(), set.topics[topic].end());
  set.usable.assign(usable.begin(), usable.end());
  return set;
}

}  // namespace spantrain::inline data
