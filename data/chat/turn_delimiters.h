// What a chat template writes around a turn, found by rendering a few made-up conversations.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "data/chat/chat_template.h"
#include "data/tokenizer.h"

namespace spantrain::inline data {

struct TurnDelimiters {
  // Around the text of a conversation's first question, up to where the answer starts. Thinking is off.
  std::string before_question;
  std::string after_question;
  std::string between_turns;  // from an answer's end token to the text of the next question

  // What generation starts after: the generation prompts, with thinking on and off.
  std::vector<std::string> generation_prompts;
  std::string missing_generation_prompt;  // the assistant's header, if the template writes it only with an answer
  // For a turn that has none of those: all that stands between a question's text and an answer's.
  std::vector<std::string> answer_openings;

  std::optional<Index> end_token;      // of an assistant's turn
  std::vector<std::string> turn_ends;  // its text, and that of the tokens that end earlier turns and tool calls
};

TurnDelimiters find_turn_delimiters(const ChatTemplate& chat, const Tokenizer& tokenizer);

}  // namespace spantrain::inline data
