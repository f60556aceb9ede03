// Small files of questions in SQuAD's and HotpotQA's formats. Paragraph N says that the code of box N is 7000 + N.
#pragma once

#include <nlohmann/json.hpp>
#include <string>

#include "core/index.h"

namespace spantrain::testing {

constexpr Index kQaParagraphs = 120;

// The code stands twice, and only its second place answers the question.
inline std::string box_paragraph(Index box) {
  std::string text = fmt::format("Café {} is no box.", 7000 + box);
  for (Index sentence = 0; sentence < box * 7 % 11; ++sentence) text += " The river turns north at the mill.";
  return text + fmt::format(" The code of box {} is {}.", box, 7000 + box);
}

inline std::string box_question(Index box) { return fmt::format("What is the code of box {}?", box); }

// Articles of four paragraphs.
inline nlohmann::json squad_fixture() {
  nlohmann::json articles;
  for (Index box = 0; box < kQaParagraphs; ++box) {
    const std::string text = box_paragraph(box);
    const std::string code = std::to_string(7000 + box);
    const Index character = std::ssize(text) - 6;  // é takes two bytes
    const nlohmann::json answers = {{{"text", code}, {"answer_start", character}}, {{"text", "is " + code}}};
    const nlohmann::json questions = {
        {{"question", box_question(box)}, {"answers", answers}},
        {{"question", "Unanswerable?"}, {"answers", nlohmann::json::array()}, {"is_impossible", true}}};
    articles[box / 4]["title"] = std::to_string(box / 4);
    articles[box / 4]["paragraphs"].push_back({{"context", text}, {"qas", questions}});
  }
  return {{"version", "v2.0"}, {"data", articles}};
}

// Each question has four documents, of which it needs the second and, for its answer, the fourth.
inline nlohmann::json hotpot_fixture() {
  using nlohmann::json;
  json questions;
  for (Index box = 3; box < kQaParagraphs; box += 4) {
    const auto title = [](Index number) { return fmt::format("Box {}", number); };
    json context;
    for (Index other = box - 3; other <= box; ++other)
      context.push_back(json::array({title(other), json::array({box_paragraph(other), " That is all."})}));
    questions.push_back(
        {{"question", box_question(box)},
         {"answer", std::to_string(7000 + box)},
         {"context", context},
         {"supporting_facts", json::array({json::array({title(box - 2), 0}), json::array({title(box), 0})})}});
  }
  return questions;
}

}  // namespace spantrain::testing
