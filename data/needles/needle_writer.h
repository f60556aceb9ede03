// Generates the tokenized prompts of one needle task in one wording, for both training and evaluation.
#pragma once

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "data/needle_task.h"
#include "data/needles/wording.h"
#include "data/tasks/ingredients.h"
#include "data/tasks/question_writer.h"

namespace spantrain::inline data {

class NeedleWriter final : public QuestionWriter {
 public:
  NeedleWriter(const Task& task, const TaskSetup& setup);

  Index least_length() const override { return least_length_; }
  // The depth is that of the first needle that is asked for.
  Question draw(Random& random, Index length, std::optional<double> depth) const override;

 private:
  struct Needle {
    std::string key;
    std::string value;
    double depth = 0;
  };
  struct Draw {
    std::vector<std::string> keys;  // those that are asked for come first
    std::vector<Needle> needles;    // by rising depth
  };

  std::string draw_item(Random& random, ItemKind kind) const;
  std::string draw_key(Random& random, std::span<const std::string> taken) const;
  Index draw_key_count(Random& random, Index length) const;
  Draw draw_needles(Random& random, Index keys, std::optional<double> depth) const;
  Haystack draw_other_needles(Random& random, const Draw& draw, Index room) const;

  Index write_needle(Splicer& text, std::string_view key, std::string_view value) const;
  std::vector<Index> needles_answering(const Draw& draw, Index number) const;
  Question ask(Splicer text, const Draw& draw, Index number) const;
  Question write(const Draw& draw, const Haystack& haystack, Range units, Index capacity) const;
  Question fill(Random& random, const Draw& draw, Index room, Index most_tokens) const;

  Index find_least_length(Index keys) const;
  void check_splicing() const;

  const NeedleTask& kind_;
  Wording wording_;
  Tokenizer tokenizer_;
  AnswerOrder answer_order_;
  Index most_questions_;
  Index most_keys_;
  std::shared_ptr<const KeyWords> words_;
  std::shared_ptr<const Haystack> haystack_;
  // The fixed wording, with the template.
  std::vector<Index> opening_;
  std::vector<Index> follow_up_start_;
  std::vector<Index> needle_start_;
  std::vector<Index> question_start_;
  std::vector<Index> question_to_prefix_;
  std::vector<Index> prefix_end_;
  Index least_length_ = 0;
  Index tokens_per_key_ = 0;  // of a further needle and its question
};

}  // namespace spantrain::inline data
