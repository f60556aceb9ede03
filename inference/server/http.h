// An HTTP server with limits on all that a client can make it hold. This wraps cpp-httplib, which stays in http.cpp.
// A connection carries one request, so an idle client holds no thread and an unread body harms no later request.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline inference {

struct ServerRequest {
  std::string method;
  std::string path;
  std::string authorization;
  // The body is not read until this is called. Throws an ApiError if it is too large or does not arrive.
  std::function<std::string()> read_body;
  // May also be called while the response's events are sent.
  std::function<bool()> has_hung_up;
};

// Sends the data of one server-sent event. False if the client has gone.
using SendEvent = std::function<bool(std::string_view data)>;

struct ServerResponse {
  std::string json;
  std::function<void(const SendEvent&)> events = nullptr;  // if set, it writes the response in place of `json`
};

// Runs on the connection's own thread. An exception becomes the response of as_api_error().
using HttpHandler = std::function<ServerResponse(const ServerRequest&)>;

struct HttpLimits {
  Index body_bytes = 0;
  Index connections = 0;
};

class HttpServer {
 public:
  // Binds the port, but accepts nothing before start(). Port 0 is any free one.
  HttpServer(const std::string& host, int port);
  ~HttpServer();
  HttpServer(const HttpServer&) = delete;
  HttpServer& operator=(const HttpServer&) = delete;

  // The numeric address that is bound, and "http://ADDRESS:PORT".
  std::string address() const;
  std::string url() const;

  // Gives open connections a moment to finish, and then closes them. No handler runs once this has returned.
  struct Stop {
    void operator()(HttpServer* server) const;
  };
  // Serves on other threads for as long as the result lives.
  [[nodiscard]] std::unique_ptr<HttpServer, Stop> start(HttpLimits limits, HttpHandler handler);

 private:
  class Listener;
  std::unique_ptr<Listener> listener_;
};

// Whether only this machine can reach a numeric address.
bool is_loopback(std::string_view address);

}  // namespace spantrain::inline inference
