#include "inference/server/api.h"

#include <openssl/crypto.h>
#include <openssl/sha.h>

#include <array>
#include <ctime>

#include "core/text.h"
#include "inference/server/response.h"

namespace spantrain::inline inference {
namespace {

// Compares digests, so that the time tells neither where two keys differ nor whether their lengths do.
bool is_same_key(std::string_view given, std::string_view key) {
  const auto digest_of = [](std::string_view text) {
    std::array<unsigned char, SHA256_DIGEST_LENGTH> digest{};
    ensure(SHA256(reinterpret_cast<const unsigned char*>(text.data()), text.size(), digest.data()) != nullptr,
           "cannot check the API key");
    return digest;
  };
  return CRYPTO_memcmp(digest_of(given).data(), digest_of(key).data(), SHA256_DIGEST_LENGTH) == 0;
}

void require_method(const ServerRequest& request, std::string_view method) {
  if (request.method == method || (request.method == "HEAD" && method == "GET")) return;
  throw ApiError(405, "method_not_allowed",
                 fmt::format("{:.100} takes {}, not {}", request.path, method, request.method));
}

// A request for as long as its client waits for it. However the response ends, the request's work stops.
class AwaitedRequest {
 public:
  AwaitedRequest(const ServedModel& model, ApiRequest request, std::function<bool()> has_hung_up)
      : pending_(std::make_shared<PendingRequest>(std::move(request.work))),
        writer_(model, request.endpoint, pending_->work(), std::move(request.echoes)),
        streams_usage_(request.streams_usage),
        has_hung_up_(std::move(has_hung_up)) {}
  ~AwaitedRequest() { pending_->cancel(); }
  AwaitedRequest(const AwaitedRequest&) = delete;
  AwaitedRequest& operator=(const AwaitedRequest&) = delete;

  const std::shared_ptr<PendingRequest>& pending() const { return pending_; }

  std::string whole() {
    while (!writer_.is_complete()) {
      for (const ChoiceOutput& output : next_outputs()) writer_.add(output);
    }
    return response_text(writer_.whole());
  }

  void stream(const SendEvent& send) {
    try {
      while (!writer_.is_complete()) {
        for (const ChoiceOutput& output : next_outputs()) {
          for (const Json& chunk : writer_.chunks(output, streams_usage_)) require_client(send(response_text(chunk)));
        }
      }
    } catch (const std::exception& error) {
      send(as_api_error(error).json());  // It is too late for a status.
    }
    send("[DONE]");
  }

 private:
  static void require_client(bool is_there) {
    if (!is_there) throw ApiError(400, "", "the client closed its side of the connection");
  }

  std::vector<ChoiceOutput> next_outputs() {
    require_client(!has_hung_up_());
    return pending_->take();
  }

  std::shared_ptr<PendingRequest> pending_;
  ResponseWriter writer_;
  bool streams_usage_;
  std::function<bool()> has_hung_up_;
};

}  // namespace

Api::Api(ServedModel model, Scheduler& scheduler, std::string key)
    : model_(std::move(model)), scheduler_(scheduler), key_(std::move(key)), started_(std::time(nullptr)) {}

bool Api::is_authorized(const ServerRequest& request) const {
  constexpr std::string_view kScheme = "bearer ";
  const std::string_view header = request.authorization;
  return key_.empty() || (to_lower(header.substr(0, kScheme.size())) == kScheme &&
                          is_same_key(trim(header.substr(kScheme.size())), key_));
}

Json Api::health(bool with_details) const {
  if (!with_details) return {{"status", "ok"}};
  const SchedulerStats stats = scheduler_.stats();
  return {{"status", "ok"},
          {"requests", stats.requests},
          {"cached_sessions", stats.cached_sessions},
          {"cached_bytes", stats.cached_bytes},
          {"computed_tokens", stats.computed_tokens}};
}

Json Api::model_card() const {
  return {{"id", model_.name},
          {"object", "model"},
          {"created", started_},
          {"owned_by", "spantrain"},
          {"max_model_len", model_.max_length}};
}

ServerResponse Api::complete(Endpoint endpoint, const ServerRequest& http) const {
  require_method(http, "POST");
  scheduler_.require_room();  // before any work goes into the body
  ApiRequest request = parse_request(endpoint, http.read_body(), model_);
  const bool streams = request.streams;
  const auto awaited = std::make_shared<AwaitedRequest>(model_, std::move(request), http.has_hung_up);
  scheduler_.submit(awaited->pending());
  if (!streams) return {awaited->whole()};
  return {"", [awaited](const SendEvent& send) { awaited->stream(send); }};
}

ServerResponse Api::operator()(const ServerRequest& request) const {
  constexpr std::string_view kOneModel = "/v1/models/";
  const std::string& path = request.path;
  if (path == "/health") {
    require_method(request, "GET");
    return {response_text(health(is_authorized(request)))};
  }
  if (!is_authorized(request))
    throw ApiError(401, "invalid_api_key", "the API key is missing or wrong; send it as 'Authorization: Bearer KEY'");
  if (path == "/v1/completions") return complete(Endpoint::completions, request);
  if (path == "/v1/chat/completions") return complete(Endpoint::chat, request);
  if (path != "/v1/models" && !path.starts_with(kOneModel)) {
    throw ApiError(404, "unknown_url",
                   fmt::format("there is no {:.100}; the paths are /v1/chat/completions, /v1/completions, /v1/models "
                               "and /health",
                               path));
  }
  require_method(request, "GET");
  if (path.size() <= kOneModel.size())
    return {response_text({{"object", "list"}, {"data", Json::array({model_card()})}})};
  model_.require_name(std::string_view(path).substr(kOneModel.size()));
  return {response_text(model_card())};
}

std::string exposure_warning(std::string_view address, bool has_key) {
  if (has_key || is_loopback(address)) return {};
  return fmt::format(
      "the server listens on {} without an API key, so anyone who can reach this machine can use it; add --api-key",
      address);
}

}  // namespace spantrain::inline inference
