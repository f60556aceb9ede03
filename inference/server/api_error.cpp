#include "inference/server/api_error.h"

#include "data/chat/conversation.h"

namespace spantrain::inline inference {

std::string ApiError::json() const {
  const auto or_null = [](const std::string& text) { return text.empty() ? Json() : Json(text); };
  const char* type = status_ >= 500 ? "server_error" : status_ == 429 ? "rate_limit_error" : "invalid_request_error";
  const Json error = {{"message", what()}, {"type", type}, {"param", or_null(param_)}, {"code", or_null(code_)}};
  return Json{{"error", error}}.dump(-1, ' ', false, Json::error_handler_t::replace);
}

ApiError as_api_error(const std::exception& error) {
  if (const auto* known = dynamic_cast<const ApiError*>(&error)) return *known;
  return {dynamic_cast<const InputError*>(&error) != nullptr ? 400 : 500, "", error.what()};
}

}  // namespace spantrain::inline inference
