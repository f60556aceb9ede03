// Questions about documents, from a file in SQuAD's or HotpotQA's format.
#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "core/index.h"
#include "data/prose.h"

namespace spantrain::inline data {

enum class QaFormat : std::uint8_t { squad, hotpot };

// Documents are named by their places in QaSet::documents.
struct QaQuestion {
  std::string text;
  std::vector<std::string> answers;  // at least one; each is right
  std::vector<Index> evidence;       // the documents that it needs, at least one
  Range answer_bytes;                // of the first answer in the first of those; empty for yes and no
  Index topic = 0;
};

struct QaSet {
  QaFormat format = QaFormat::squad;
  std::vector<std::string> documents;
  std::vector<std::vector<Index>> topics;  // the paragraphs of an article, or the context of a HotpotQA question
  std::vector<Index> usable;               // the documents that a sample may hold
  std::vector<QaQuestion> questions;       // at least one
};

// Reads the authors' JSON files, or the Hugging Face Hub's tables of a question a row. Questions without an answer are
// left out. The last fifth of the questions, with their evidence, is held out from training.
QaSet read_qa_file(const std::filesystem::path& path, ProsePart part);

}  // namespace spantrain::inline data
