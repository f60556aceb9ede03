// A refusal or a failure, as OpenAI's API reports it.
#pragma once

#include <exception>
#include <string>

#include "core/error.h"

namespace spantrain::inline inference {

class ApiError : public Error {
 public:
  // `code` and `param` may be empty.
  ApiError(int status, std::string code, const std::string& message, std::string param = {})
      : Error("{}", message), status_(status), code_(std::move(code)), param_(std::move(param)) {}

  int status() const { return status_; }
  // {"error": {"message", "type", "param", "code"}}
  std::string json() const;

 private:
  int status_;
  std::string code_;
  std::string param_;
};

// An InputError is the client's fault, and any other exception the server's.
ApiError as_api_error(const std::exception& error);

}  // namespace spantrain::inline inference
