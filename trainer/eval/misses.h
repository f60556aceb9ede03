// Classifies a wrong answer as a routing miss (no head had the needle in its window or spans) or a reading miss (some
// head did).
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "data/settings.h"
#include "data/tokenizer.h"
#include "inference/generation.h"
#include "trainer/eval/scores.h"

namespace spantrain::inline eval {

std::string_view name_of(MissKind kind);

// Where a prediction first went wrong.
struct WrongTurn {
  std::size_t output = 0;  // index of the expected output that the model was copying, or should have been
  std::size_t byte = 0;    // in the prediction; its size if it ended too early

  bool operator==(const WrongTurn&) const = default;
};
// `outputs` are the expected values, in the order in which the answer should give them. The prediction must lack one.
WrongTurn first_wrong_turn(std::string_view prediction, std::span<const std::string> outputs);

struct Miss {
  MissKind kind = MissKind::no_needle;
  std::string output;
  Index token = 0;  // the choice that went wrong, from 0
};
// `choices` are all that generate() made after `prompt`, and `prediction` is their tokens without the end token. The
// prediction must lack one of `outputs`. `order` is the answer order that the model was trained with.
Miss diagnose_miss(const Tokenizer& tokenizer, std::span<const Index> prompt, std::span<const Index> prediction,
                   std::span<const Choice> choices, std::vector<std::string> outputs, AnswerOrder order);

}  // namespace spantrain::inline eval
