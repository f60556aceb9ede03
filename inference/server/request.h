// Reads and checks the body of a completion or a chat completion request.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "inference/prompt_encoder.h"
#include "inference/server/pending_request.h"

namespace spantrain::inline inference {

enum class Endpoint : std::uint8_t { completions, chat };

// What requests are checked against.
struct ServedModel {
  std::string name;
  PromptEncoder encoder;
  Index vocab_size = 0;
  Index max_length = 0;  // of a prompt with its new tokens

  // Throws an ApiError unless `asked` is the model's name. It is only ever compared, and never opened.
  void require_name(std::string_view asked) const;
};

// A prompt as it is echoed.
struct Echo {
  std::string text;
  std::string begin_text;  // what its tokens have before that
};

struct ApiRequest {
  Endpoint endpoint = Endpoint::completions;
  Work work{};
  std::vector<Echo> echoes{};  // one for each prompt, or none
  bool streams = false;
  bool streams_usage = false;
};

// Throws an ApiError that names the field.
ApiRequest parse_request(Endpoint endpoint, std::string_view body, const ServedModel& model);

}  // namespace spantrain::inline inference
