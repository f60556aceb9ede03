// Conversations as the text that a model is trained on, where it has no chat template of its own.
#pragma once

#include <string>
#include <vector>

#include "data/chat/conversation.h"
#include "data/prompt_template.h"

namespace spantrain::inline data {

// A prompt, and the answer that the model should give before an end token.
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
// Neither knows tools.
Transcript render_chat(const Conversation& conversation, const PromptTemplate& around);

}  // namespace spantrain::inline data
