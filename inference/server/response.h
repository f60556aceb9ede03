// Writes a request's outputs in OpenAI's formats: whole, or as the chunks of a stream.
#pragma once

#include <string>
#include <vector>

#include "inference/server/request.h"

namespace spantrain::inline inference {

// Compact, and with U+FFFD for any invalid UTF-8.
std::string response_text(const Json& value);

// Takes the outputs in the request's order, through add() or chunks(). The model and the work must outlive it.
class ResponseWriter {
 public:
  ResponseWriter(const ServedModel& model, Endpoint endpoint, const Work& work, std::vector<Echo> echoes);

  // Whether the last output has come.
  bool is_complete() const { return finished_choices_ == work_.choices(); }

  void add(const ChoiceOutput& output);
  Json whole();

  // There may be none. With `with_usage`, each has a null usage, and the stream's last chunk has the real one.
  std::vector<Json> chunks(const ChoiceOutput& output, bool with_usage);

 private:
  // The text and log-probabilities of the current choice that have not been written yet.
  struct Pending {
    std::string text;
    Json logprobs;
  };

  void begin_choice(Index choice);
  void append(const ChoiceOutput& output);
  void append_text_token(Index token, const Logprobs* logprobs);
  Json take_choice(const ChoiceOutput& output, const char* message_key);
  Json envelope(Json choices, bool is_chunk) const;
  Json usage() const;

  const ServedModel& model_;
  bool is_chat_;
  const Work& work_;
  std::vector<Echo> echoes_;
  std::string id_;
  Index created_;

  Index begun_choices_ = 0;
  Index finished_choices_ = 0;
  Pending pending_;
  Index text_offset_ = 0;  // in characters
  Json choices_ = Json::array();
  Index cached_tokens_ = 0;
  Index new_tokens_ = 0;
};

}  // namespace spantrain::inline inference
