#include "inference/server/response.h"

#include <algorithm>
#include <ctime>
#include <random>

namespace spantrain::inline inference {
namespace {

Index characters_started(std::string_view bytes) { return std::ranges::count_if(bytes, starts_character); }

// As OpenAI spells a token that holds part of a character.
std::string token_spelling(std::string_view bytes) {
  if (valid_utf8_prefix(bytes) == bytes.size()) return std::string(bytes);
  std::string spelling = "bytes:";
  for (const char byte : bytes) spelling += fmt::format("\\x{:02x}", static_cast<unsigned char>(byte));
  return spelling;
}

Json chat_token(const Tokenizer& tokenizer, const TokenLogprob& scored) {
  const std::string_view bytes = tokenizer.bytes_of(scored.token);
  return {{"token", token_spelling(bytes)},
          {"logprob", scored.logprob},
          {"bytes", std::vector<unsigned char>(bytes.begin(), bytes.end())}};
}

Json chat_logprobs(const Tokenizer& tokenizer, const Logprobs& logprobs) {
  Json entry = chat_token(tokenizer, logprobs.chosen);
  Json& top = entry["top_logprobs"] = Json::array();
  for (const TokenLogprob& other : logprobs.top) top.push_back(chat_token(tokenizer, other));
  return entry;
}

Json no_logprobs_yet(bool is_chat) {
  if (is_chat) return {{"content", Json::array()}};
  Json lists;
  for (const char* key : {"tokens", "token_logprobs", "top_logprobs", "text_offset"}) lists[key] = Json::array();
  return lists;
}

std::string response_id(bool is_chat) {
  std::random_device random;
  return fmt::format("{}-{:08x}{:08x}{:08x}", is_chat ? "chatcmpl" : "cmpl", random(), random(), random());
}

}  // namespace

std::string response_text(const Json& value) { return value.dump(-1, ' ', false, Json::error_handler_t::replace); }

ResponseWriter::ResponseWriter(const ServedModel& model, Endpoint endpoint, const Work& work, std::vector<Echo> echoes)
    : model_(model),
      is_chat_(endpoint == Endpoint::chat),
      work_(work),
      echoes_(std::move(echoes)),
      id_(response_id(is_chat_)),
      created_(std::time(nullptr)) {
  if (work_.options.top_logprobs) pending_.logprobs = no_logprobs_yet(is_chat_);
}

void ResponseWriter::begin_choice(Index choice) {
  ++begun_choices_;
  text_offset_ = 0;
  if (echoes_.empty()) return;
  const Echo& echo = echoes_[choice / work_.samples];
  pending_.text = echo.text;
  text_offset_ = -characters_started(echo.begin_text);
  if (work_.options.top_logprobs) append_text_token(work_.prompt_of(choice).front(), nullptr);
}

// A prompt's first token has no log-probability.
void ResponseWriter::append_text_token(Index token, const Logprobs* logprobs) {
  const Tokenizer& tokenizer = model_.encoder.tokenizer();
  const std::string spelling = token_spelling(tokenizer.bytes_of(token));
  Json top;
  if (logprobs != nullptr) {
    for (const TokenLogprob& other : logprobs->top)
      top.emplace(token_spelling(tokenizer.bytes_of(other.token)), other.logprob);
    top.emplace(spelling, logprobs->chosen.logprob);
  }
  Json& lists = pending_.logprobs;
  lists["tokens"].push_back(spelling);
  lists["token_logprobs"].push_back(logprobs != nullptr ? Json(logprobs->chosen.logprob) : Json());
  lists["top_logprobs"].push_back(std::move(top));
  lists["text_offset"].push_back(std::max<Index>(text_offset_, 0));
  text_offset_ += characters_started(tokenizer.bytes_of(token));
}

void ResponseWriter::append(const ChoiceOutput& output) {
  if (output.choice == begun_choices_) begin_choice(output.choice);
  pending_.text += output.piece.text;
  for (const Logprobs& logprobs : output.piece.logprobs) {
    if (is_chat_) {
      pending_.logprobs["content"].push_back(chat_logprobs(model_.encoder.tokenizer(), logprobs));
    } else {
      append_text_token(logprobs.chosen.token, &logprobs);
    }
  }
  if (!output.piece.finish) return;
  ++finished_choices_;
  new_tokens_ += output.new_tokens;
  // A prompt counts once, however many samples it has.
  if (output.choice % work_.samples == 0) cached_tokens_ += output.reused_tokens;
}

Json ResponseWriter::take_choice(const ChoiceOutput& output, const char* message_key) {
  Pending taken = std::exchange(pending_, {"", work_.options.top_logprobs ? no_logprobs_yet(is_chat_) : Json()});
  Json choice = {{"index", output.choice}};
  (is_chat_ ? choice[message_key]["content"] : choice["text"]) = std::move(taken.text);
  choice["logprobs"] = std::move(taken.logprobs);
  const std::optional<Finish> finish = output.piece.finish;
  choice["finish_reason"] = !finish ? Json() : Json(finish == Finish::stop ? "stop" : "length");
  return choice;
}

Json ResponseWriter::envelope(Json choices, bool is_chunk) const {
  const char* kind = !is_chat_ ? "text_completion" : is_chunk ? "chat.completion.chunk" : "chat.completion";
  Json response = {{"id", id_}, {"object", kind}, {"created", created_}, {"model", model_.name}};
  response["choices"] = std::move(choices);
  return response;
}

Json ResponseWriter::usage() const {
  Index prompt_tokens = 0;
  for (const std::vector<Index>& prompt : work_.prompts) prompt_tokens += std::ssize(prompt);
  return {{"prompt_tokens", prompt_tokens},
          {"completion_tokens", new_tokens_},
          {"total_tokens", prompt_tokens + new_tokens_},
          {"prompt_tokens_details", {{"cached_tokens", cached_tokens_}}}};
}

void ResponseWriter::add(const ChoiceOutput& output) {
  append(output);
  if (!output.piece.finish) return;
  Json choice = take_choice(output, "message");
  if (is_chat_) choice["message"].update({{"role", "assistant"}, {"refusal", nullptr}});
  choices_.push_back(std::move(choice));
}

Json ResponseWriter::whole() {
  Json response = envelope(std::move(choices_), false);
  response["usage"] = usage();
  return response;
}

std::vector<Json> ResponseWriter::chunks(const ChoiceOutput& output, bool with_usage) {
  std::vector<Json> result;
  const auto add_chunk = [&](const Json& choice) {
    result.push_back(envelope(Json::array({choice}), true));
    if (with_usage) result.back()["usage"] = nullptr;
  };
  if (is_chat_ && output.choice == begun_choices_) {
    add_chunk({{"index", output.choice},
               {"delta", {{"role", "assistant"}, {"content", ""}}},
               {"logprobs", nullptr},
               {"finish_reason", nullptr}});
  }
  append(output);
  if (!pending_.text.empty() || !output.piece.logprobs.empty() || output.piece.finish)
    add_chunk(take_choice(output, "delta"));
  if (with_usage && is_complete()) result.emplace_back(envelope(Json::array(), true))["usage"] = usage();
  return result;
}

}  // namespace spantrain::inline inference
