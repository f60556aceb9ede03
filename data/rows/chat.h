// Conversations as the text that a model is trained on.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "data/prompt_template.h"

namespace spantrain {

enum class Role : std::uint8_t { system, user, assistant };

struct Message {
  Role role = Role::user;
  std::string content;
  std::string reasoning;  // an assistant's, where it is not in the content
  bool learnt = true;     // whether an assistant's turn carries loss
};

// What a model is given, and what it says before an end token.
struct Exchange {
  std::string prompt;
  std::string answer;
  bool learnt = true;
};

struct Transcript {
  std::vector<Exchange> exchanges;
  std::string tail;  // after the last end token
};

// With the `nemotron` template, this is the family's chat template, if each end token is read as <|im_end|>. A prompt
// ends where generation would start: after "<think></think>" or "<think>\n".
// With any other, the messages before each answer are joined by blank lines and put in the template.
Transcript render_chat(std::span<const Message> messages, const PromptTemplate& around);

}  // namespace spantrain
