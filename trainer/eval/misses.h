// Why an answer was wrong: the needle was out of attention's view, or it was in view and the model misread it.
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
  std::size_t output = 0;  // the one that it was copying, or should have been
  std::size_t byte = 0;    // in the prediction; its size if it ended too early

  bool operator==(const WrongTurn&) const = default;
};
// The prediction must lack one of the outputs, which come in the order in which they are due.
WrongTurn first_wrong_turn(std::string_view prediction, std::span<const std::string> outputs);

struct Miss {
  MissKind kind = MissKind::no_needle;
  std::string output;
  Index token = 0;  // the choice that went wrong, from 0
};
// `choices` are all that generate() made after `prompt`, and `prediction` their tokens without the end token. Its text
// must lack one of the outputs. `order` is that in which the model was taught to give several keys' values.
Miss diagnose_miss(const Tokenizer& tokenizer, std::span<const Index> prompt, std::span<const Index> prediction,
                   std::span<const Choice> choices, std::vector<std::string> outputs, AnswerOrder order);

}  // namespace spantrain::inline eval
