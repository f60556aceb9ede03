// What `generate --explain` prints.
#pragma once

#include <span>
#include <string>

#include "data/tokenizer.h"
#include "inference/generation.h"

namespace spantrain::inline inference {

// For each choice, the window and the spans of every attention layer and head, with the text round each anchor. Then
// the whole text of all those spans, each token once. It is safe to show on a terminal.
std::string explain_choices(const Tokenizer& tokenizer, std::span<const Index> prompt, std::span<const Choice> choices);

}  // namespace spantrain::inline inference
