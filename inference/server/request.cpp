#include "inference/server/request.h"

#include <algorithm>
#include <charconv>
#include <limits>
#include <random>

#include "core/json_text.h"
#include "data/chat/read_conversation.h"

namespace spantrain::inline inference {
namespace {

constexpr JsonLimits kBodyLimits{.depth = 32, .values = Index{1} << 21, .keys = 1024};
constexpr Index kMostChoices = 128;
constexpr Index kMostMessages = 4096;
constexpr Index kMostStops = 16;
constexpr Index kLongestStop = 256;  // bytes
constexpr Index kMostTopLogprobs = 20;
constexpr Index kMostResponseTokens = Index{1} << 20;
constexpr Index kDefaultTextTokens = 16;  // OpenAI's
constexpr Index kDefaultAnswerTokens = 4096;
constexpr Index kLargestIndex = std::numeric_limits<Index>::max();

[[noreturn]] void refuse_field(const char* key, std::string_view problem, const char* code = "invalid_value") {
  throw ApiError(400, code, fmt::format("'{}' {}", key, problem), key);
}

bool is_whole_within(const Json& value, Index least, Index most) {
  if (value.is_number_unsigned() && value.get<std::uint64_t>() > kLargestIndex) return false;
  return value.is_number_integer() && value.get<Index>() >= least && value.get<Index>() <= most;
}

// The fields of a JSON object. One that is null counts as absent.
class BodyFields {
 public:
  explicit BodyFields(const Json& object) : object_(object) {}

  const Json& operator[](const char* key) const {
    static const Json absent;
    return object_.contains(key) ? object_[key] : absent;
  }
  bool has(const char* key) const { return !(*this)[key].is_null(); }

  std::optional<Index> whole(const char* key, Index least, Index most = kLargestIndex) const {
    if (!has(key)) return std::nullopt;
    if (is_whole_within(object_[key], least, most)) return object_[key].get<Index>();
    refuse_field(key, most == kLargestIndex ? fmt::format("must be a whole number of {} or more", least)
                                            : fmt::format("must be a whole number from {} to {}", least, most));
  }

  double number(const char* key, double least, double most, double fallback) const {
    if (!has(key)) return fallback;
    const Json& value = object_[key];
    if (value.is_number() && value.get<double>() >= least && value.get<double>() <= most) return value.get<double>();
    refuse_field(key, fmt::format("must be a number from {} to {}", least, most));
  }

  bool flag(const char* key) const {
    if (has(key) && !object_[key].is_boolean()) refuse_field(key, "must be true or false");
    return (*this)[key] == true;
  }

 private:
  const Json& object_;
};

Json parse_body(std::string_view text) {
  if (const auto excess = json_excess(text, kBodyLimits)) throw ApiError(400, "invalid_json", "the body is " + *excess);
  Json body;
  try {
    body = Json::parse(text);
  } catch (const Json::exception& error) {
    throw ApiError(400, "invalid_json", fmt::format("the body is not valid JSON: {:.200}", error.what()));
  }
  if (!body.is_object()) throw ApiError(400, "invalid_json", "the body must be a JSON object");
  return body;
}

// Ignoring one of these would give an answer that is not what was asked for.
void refuse_unsupported(const BodyFields& fields, Index samples) {
  const auto refuse_if = [](bool condition, const char* key) {
    if (condition) refuse_field(key, "is not supported; leave it out", "unsupported_parameter");
  };
  for (const char* key : {"tools", "functions", "audio"}) refuse_if(!fields[key].empty(), key);
  refuse_if(fields.has("suffix") && fields["suffix"] != "", "suffix");
  refuse_if(fields.has("best_of") && fields["best_of"] != samples, "best_of");
  refuse_if(fields.has("response_format") && fields["response_format"] != Json{{"type", "text"}}, "response_format");
}

std::map<Index, double> read_logit_bias(const Json& given, Index vocab_size) {
  const std::string rule = fmt::format("must map token ids below {} to numbers from -100 to 100", vocab_size);
  if (!given.is_null() && !given.is_object()) refuse_field("logit_bias", rule);
  std::map<Index, double> biases;
  for (const auto& item : given.items()) {
    const std::string& key = item.key();
    Index token = -1;
    const bool is_id = std::from_chars(key.data(), key.data() + key.size(), token).ptr == key.data() + key.size();
    const bool is_bias = item.value().is_number() && std::abs(item.value().get<double>()) <= 100;
    if (!is_id || token < 0 || token >= vocab_size || !is_bias) refuse_field("logit_bias", rule);
    biases[token] = item.value().get<double>();
  }
  return biases;
}

Sampling read_sampling(const BodyFields& fields, Index vocab_size) {
  if (fields.has("seed") && !fields["seed"].is_number_integer()) refuse_field("seed", "must be a whole number");
  return {.temperature = fields.number("temperature", 0, 2, 1),
          .top_k = std::max<Index>(fields.whole("top_k", -1).value_or(0), 0),  // vLLM's clients send -1 for all
          .top_p = fields.number("top_p", 0, 1, 1),
          .seed = fields.has("seed") ? fields["seed"].get<std::uint64_t>() : std::random_device()(),
          .presence_penalty = fields.number("presence_penalty", -2, 2, 0),
          .frequency_penalty = fields.number("frequency_penalty", -2, 2, 0),
          .logit_bias = read_logit_bias(fields["logit_bias"], vocab_size)};
}

std::vector<std::string> read_stops(const Json& given) {
  std::vector<std::string> stops;
  for (const Json& stop : given) {  // A string is its own only item.
    if (given.is_object() || !stop.is_string() || std::ssize(given) > kMostStops ||
        std::ssize(stop.get_ref<const std::string&>()) > kLongestStop) {
      refuse_field("stop", fmt::format("must be a text or a list of up to {}, each of up to {} bytes", kMostStops,
                                       kLongestStop));
    }
    if (stop != "") stops.push_back(stop.get<std::string>());
  }
  return stops;
}

void add_prompt(const Json& given, bool echoes, const ServedModel& model, ApiRequest& request) {
  const Tokenizer& tokenizer = model.encoder.tokenizer();
  std::vector<Index>& tokens = request.work.prompts.emplace_back();
  if (given.is_string()) {
    const auto& text = given.get_ref<const std::string&>();
    const std::string whole = model.encoder.with_begin_text(text);
    tokens = tokenizer.encode(whole);
    if (echoes) request.echoes.push_back({text, whole.substr(0, whole.size() - text.size())});
  } else {
    const auto is_token = [&model](const Json& item) { return is_whole_within(item, 0, model.vocab_size - 1); };
    if (!given.is_array() || !std::all_of(given.begin(), given.end(), is_token)) {
      refuse_field("prompt",
                   fmt::format("must be a text, a list of token ids below {}, or a list of either", model.vocab_size));
    }
    tokens = given.get<std::vector<Index>>();
    if (echoes) request.echoes.push_back({tokenizer.decode(tokens), ""});
  }
  if (tokens.empty()) refuse_field("prompt", "is empty; there must be a token to continue from");
}

void read_completion_fields(const BodyFields& fields, const ServedModel& model, ApiRequest& request) {
  CompletionOptions& options = request.work.options;
  options.top_logprobs = fields.whole("logprobs", 0, kMostTopLogprobs);
  options.generation.end_of_turn = model.encoder.end_of_text();
  const bool echoes = fields.flag("echo");
  options.generation.scores_prompt = echoes && options.top_logprobs;

  const Json& given = fields["prompt"];
  if (given.is_null()) refuse_field("prompt", "is missing", "missing_required_parameter");
  if (!given.is_array() || given.empty() || given.front().is_number()) return add_prompt(given, echoes, model, request);
  if (std::ssize(given) * request.work.samples > kMostChoices)
    refuse_field("prompt", fmt::format("asks for more than {} choices in all; send fewer prompts", kMostChoices));
  for (const Json& prompt : given) add_prompt(prompt, echoes, model, request);
}

void read_chat_fields(const Json& body, const ServedModel& model, ApiRequest& request) {
  const BodyFields fields(body);
  CompletionOptions& options = request.work.options;
  options.top_logprobs = fields.whole("top_logprobs", 0, kMostTopLogprobs);
  if (fields.flag("logprobs")) {
    options.top_logprobs = options.top_logprobs.value_or(0);
  } else if (std::exchange(options.top_logprobs, std::nullopt) > 0) {
    refuse_field("top_logprobs", "needs 'logprobs' to be true");
  }
  options.generation.end_of_turn = model.encoder.end_of_answer();

  const Json& given = fields["messages"];
  if (given.is_null()) refuse_field("messages", "is missing", "missing_required_parameter");
  if (!given.is_array() || given.empty() || std::ssize(given) > kMostMessages)
    refuse_field("messages", fmt::format("must be a list of 1 to {} messages", kMostMessages));
  const Json& variables = fields["chat_template_kwargs"];
  if (!variables.is_null() && !variables.is_object()) refuse_field("chat_template_kwargs", "must be an object");
  try {
    Conversation conversation{read_messages(body, "messages", DataVersion::current)};
    if (variables.is_object()) conversation.variables = variables;
    // OpenAI's newer name for the system, which most templates do not know.
    for (Message& message : conversation.messages) {
      if (message.role == "developer") message.role = "system";
    }
    request.work.prompts.push_back(model.encoder.encode(std::move(conversation)));
  } catch (const InputError& error) {
    throw ApiError(400, "invalid_value", error.what(), "messages");
  }
  if (request.work.prompts.front().empty()) refuse_field("messages", "hold no text to continue from");
}

// Sets the limit on new tokens, and checks that the prompts and the response are within the server's limits.
void settle_lengths(const BodyFields& fields, const ServedModel& model, ApiRequest& request) {
  const bool is_chat = request.endpoint == Endpoint::chat;
  const char* key = fields.has("max_completion_tokens") ? "max_completion_tokens" : "max_tokens";
  const std::optional<Index> asked = fields.whole(key, is_chat ? 1 : 0);
  Work& work = request.work;
  Index longest = 0;
  Index echoed = 0;
  for (const std::vector<Index>& prompt : work.prompts) {
    longest = std::max(longest, std::ssize(prompt));
    echoed += request.echoes.empty() ? 0 : std::ssize(prompt) * work.samples;
  }
  const Index room = model.max_length - longest;
  if (asked.value_or(1) > room) {
    throw ApiError(
        400, "context_length_exceeded",
        fmt::format("this server's maximum context length is {} tokens, but the request has {} in its prompt "
                    "and asks for {} more; shorten it, or start the server with a larger --max-length",
                    model.max_length, longest, asked.value_or(1)),
        room > 0  ? key
        : is_chat ? "messages"
                  : "prompt");
  }
  const Index most_new = asked.value_or(std::min(room, is_chat ? kDefaultAnswerTokens : kDefaultTextTokens));
  work.options.generation.max_new_tokens = most_new;

  const Index response_tokens = (echoed + most_new * work.choices()) * (1 + work.options.top_logprobs.value_or(0));
  if (const Index most = std::max(kMostResponseTokens, 2 * model.max_length); response_tokens > most) {
    refuse_field(key,
                 fmt::format("allows a response of {} tokens, counting every choice and alternative, and the limit "
                             "is {}; ask for fewer",
                             response_tokens, most));
  }
}

}  // namespace

void ServedModel::require_name(std::string_view asked) const {
  // The last part of a path or of OWNER/NAME will do, and so will the name as the Hub's URL.
  if (asked == name || asked == name.substr(name.rfind('/') + 1) || asked == "hf://" + name) return;
  throw ApiError(404, "model_not_found", fmt::format("there is no model '{:.100}'; this server has '{}'", asked, name),
                 "model");
}

ApiRequest parse_request(Endpoint endpoint, std::string_view body, const ServedModel& model) {
  const Json object = parse_body(body);
  const BodyFields fields(object);
  if (fields.has("model") && !fields["model"].is_string()) refuse_field("model", "must be a text");
  if (fields.has("model")) model.require_name(fields["model"].get_ref<const std::string&>());

  ApiRequest request{endpoint};
  request.work.samples = fields.whole("n", 1, kMostChoices).value_or(1);
  refuse_unsupported(fields, request.work.samples);
  request.streams = fields.flag("stream");
  if (fields.has("stream_options") && !fields["stream_options"].is_object())
    refuse_field("stream_options", "must be an object");
  request.streams_usage = BodyFields(fields["stream_options"]).flag("include_usage");
  request.work.options.generation.sampling = read_sampling(fields, model.vocab_size);
  request.work.options.stops = read_stops(fields["stop"]);
  if (endpoint == Endpoint::chat) {
    read_chat_fields(object, model, request);
  } else {
    read_completion_fields(fields, model, request);
  }
  settle_lengths(fields, model, request);
  return request;
}

}  // namespace spantrain::inline inference
