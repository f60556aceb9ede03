// cpp-httplib 0.11 parses requests and writes responses. It does not tell a handler that its client has gone, and does
// not limit headers, chunked bodies or waiting connections. So the connections are managed here.
#include "inference/server/http.h"

#include <httplib.h>
#include <poll.h>

#include <array>
#include <condition_variable>
#include <mutex>
#include <set>
#include <thread>

#include "core/stopwatch.h"
#include "inference/server/api_error.h"

namespace spantrain::inline inference {
namespace {

constexpr Index kMostHeaderBytes = 64 << 10;
constexpr int kReadSeconds = 10;     // for the next byte of a request
constexpr int kRequestSeconds = 60;  // for all of it
constexpr int kWriteSeconds = 60;    // for a client that does not read
constexpr const char* kJsonType = "application/json";

// One client's socket. Reading fails once the request has taken too many bytes or too long.
class Connection final : public httplib::Stream {
 public:
  explicit Connection(httplib::Stream& inner) : inner_(inner) {}

  bool is_readable() const override { return inner_.is_readable(); }
  bool is_writable() const override { return inner_.is_writable(); }
  ssize_t read(char* bytes, size_t size) override {
    if (allowance_ <= 0 || clock_.seconds() > kRequestSeconds) return -1;
    const ssize_t count = inner_.read(bytes, size);
    allowance_ -= count;
    return count;
  }
  ssize_t write(const char* bytes, size_t size) override { return inner_.write(bytes, size); }
  void get_remote_ip_and_port(std::string& ip, int& port) const override { inner_.get_remote_ip_and_port(ip, port); }
  void get_local_ip_and_port(std::string& ip, int& port) const override { inner_.get_local_ip_and_port(ip, port); }
  socket_t socket() const override { return inner_.socket(); }

  // Once the headers are read. Turns off the library's routing, ranges, forms and compression of responses.
  void prepare(httplib::Request& request, Index body_bytes) {
    allowance_ = 2 * body_bytes;  // a chunked body also has the chunks' sizes
    path_ = std::exchange(request.path, std::string("/"));
    request.ranges.clear();
    request.headers.erase("Content-Type");
    request.headers.erase("Accept-Encoding");
  }
  const std::string& path() const { return path_; }

 private:
  httplib::Stream& inner_;
  Index allowance_ = kMostHeaderBytes;
  Stopwatch clock_;
  std::string path_;
};

thread_local const Connection* this_connection = nullptr;

bool has_hung_up(int socket) {
  pollfd state{socket, POLLRDHUP, 0};
  return poll(&state, 1, 0) > 0;
}

// Closing a socket with unread bytes resets it, and the client would lose the refusal that it was sent.
void drain(int socket, double seconds) {
  shutdown(socket, SHUT_WR);
  std::array<char, 1 << 14> ignored{};
  for (const Stopwatch clock; clock.seconds() < seconds;) {
    pollfd state{socket, POLLIN, 0};
    if (poll(&state, 1, 10) > 0 && recv(socket, ignored.data(), ignored.size(), MSG_DONTWAIT) <= 0) return;
  }
}

void refuse_connection(int socket) {
  const std::string body = ApiError(503, "too_many_connections", "the server has too many connections").json();
  const std::string response = fmt::format(
      "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 1\r\nContent-Type: {}\r\n"
      "Content-Length: {}\r\n\r\n{}",
      kJsonType, body.size(), body);
  send(socket, response.data(), response.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
  drain(socket, 0.01);
  close(socket);
}

std::string read_body(const httplib::Request& request, const httplib::ContentReader& reader, Index most_bytes) {
  if (!request.has_header("Content-Length") && !request.has_header("Transfer-Encoding"))
    throw ApiError(411, "", "the request has no Content-Length");
  const auto most = static_cast<std::size_t>(most_bytes);
  bool fits = std::strtoull(request.get_header_value("Content-Length").c_str(), nullptr, 10) <= most;
  std::string body;
  const bool arrived = fits && reader([&](const char* bytes, std::size_t size) {
                         fits = body.size() + size <= most;
                         if (fits) body.append(bytes, size);
                         return fits;
                       });
  if (!fits) throw ApiError(413, "request_too_large", fmt::format("the body is larger than {} bytes", most));
  if (!arrived) throw ApiError(400, "", "the body is malformed, or did not arrive whole and in time");
  return body;
}

void set_error(httplib::Response& response, const ApiError& error) {
  response.status = error.status();
  response.set_content(error.json(), kJsonType);
  if (error.status() == 401) response.set_header("WWW-Authenticate", "Bearer");
  if (error.status() == 429) response.set_header("Retry-After", "1");
}

void set_events(httplib::Response& response, std::function<void(const SendEvent&)> events) {
  response.set_header("Cache-Control", "no-cache");
  response.set_chunked_content_provider("text/event-stream",
                                        [events = std::move(events)](std::size_t /*offset*/, httplib::DataSink& sink) {
                                          events([&sink](std::string_view data) {
                                            const std::string event = fmt::format("data: {}\n\n", data);
                                            return sink.write(event.data(), event.size());
                                          });
                                          sink.done();
                                          return true;
                                        });
}

// Hands each accepted socket straight to process_and_close_socket(), which starts a thread for it or refuses it.
class NoQueue final : public httplib::TaskQueue {
 public:
  void enqueue(std::function<void()> task) override { task(); }
  void shutdown() override {}
};

}  // namespace

class HttpServer::Listener final : public httplib::Server {
 public:
  Listener(const std::string& host, int port) {
    new_task_queue = [] { return new NoQueue; };
    set_tcp_nodelay(true);
    // The library's default, SO_REUSEPORT, would let a second server take half of this one's requests.
    set_socket_options([](socket_t socket) {
      const int on = 1;
      setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    });
    errno = 0;
    if (!bind_to_port(host, port)) {
      const bool has_cause = errno == EADDRINUSE || errno == EACCES;
      throw InputError("cannot listen on {}, port {}: {}; choose another with --host or --port", host, port,
                       has_cause ? std::strerror(errno) : "that is not an address of this machine");
    }
    ::listen(svr_sock_, SOMAXCONN);  // The library's backlog is 5.
  }

  // The host and the port, as numbers.
  std::pair<std::string, std::string> bound() const {
    sockaddr_storage address{};
    socklen_t size = sizeof address;
    auto* const generic = reinterpret_cast<sockaddr*>(&address);
    std::array<char, NI_MAXHOST> host{};
    std::array<char, NI_MAXSERV> port{};
    ensure(
        getsockname(svr_sock_, generic, &size) == 0 && getnameinfo(generic, size, host.data(), host.size(), port.data(),
                                                                   port.size(), NI_NUMERICHOST | NI_NUMERICSERV) == 0,
        "cannot tell which address the server listens on");
    return {host.data(), port.data()};
  }

  void start(HttpLimits limits, HttpHandler handler) {
    limits_ = limits;
    handler_ = std::move(handler);
    set_pre_routing_handler([this](const httplib::Request& request, httplib::Response& response) {
      if (request.method == "POST") return HandlerResponse::Unhandled;
      respond(request, response, [] { return std::string(); });
      return HandlerResponse::Handled;
    });
    Post("/", [this](const httplib::Request& request, httplib::Response& response, const httplib::ContentReader& body) {
      respond(request, response, [&] { return read_body(request, body, limits_.body_bytes); });
    });
    // For what the library refuses by itself.
    set_error_handler(HandlerWithResponse([](const httplib::Request& /*request*/, httplib::Response& response) {
      if (!response.body.empty()) return HandlerResponse::Unhandled;
      set_error(response, {response.status, "", "the request is not valid HTTP, or its headers are too large"});
      response.set_header("Content-Length", std::to_string(response.body.size()));
      return HandlerResponse::Unhandled;
    }));
    acceptor_ = std::thread([this] { listen_after_bind(); });
  }

  void close_all() {
    const socket_t listening = svr_sock_.exchange(INVALID_SOCKET);
    if (listening == INVALID_SOCKET) return;
    ::shutdown(listening, SHUT_RDWR);
    if (acceptor_.joinable()) acceptor_.join();
    close(listening);

    std::unique_lock lock(mutex_);
    const auto all_closed = [this] { return sockets_.empty(); };
    closed_.wait_for(lock, std::chrono::seconds(1), all_closed);
    for (const int socket : sockets_) ::shutdown(socket, SHUT_RDWR);
    closed_.wait(lock, all_closed);
  }

 private:
  bool process_and_close_socket(socket_t socket) override {
    try {
      const std::lock_guard lock(mutex_);
      if (std::ssize(sockets_) < limits_.connections) {
        std::thread([this, socket] { serve(socket); }).detach();
        sockets_.insert(socket);
        return true;
      }
    } catch (const std::system_error&) {  // The system has no thread to spare.
    }
    refuse_connection(socket);
    return false;
  }

  void serve(int socket) {
    try {
      httplib::detail::process_client_socket(socket, kReadSeconds, 0, kWriteSeconds, 0, [this](httplib::Stream& inner) {
        Connection connection(inner);
        this_connection = &connection;
        bool client_closes = false;
        return process_request(connection, true, client_closes,
                               [&](httplib::Request& request) { connection.prepare(request, limits_.body_bytes); });
      });
    } catch (const std::exception&) {  // in the middle of a response, which the client will find cut short
    }
    drain(socket, 2);
    const std::lock_guard lock(mutex_);
    sockets_.erase(socket);
    close(socket);
    closed_.notify_all();
  }

  void respond(const httplib::Request& request, httplib::Response& response, std::function<std::string()> body) const {
    try {
      ServerResponse result =
          handler_({request.method, this_connection->path(), request.get_header_value("Authorization"), std::move(body),
                    [socket = this_connection->socket()] { return has_hung_up(socket); }});
      response.status = 200;
      if (result.events) return set_events(response, std::move(result.events));
      response.set_content(result.json, kJsonType);
    } catch (const std::exception& error) {
      set_error(response, as_api_error(error));
    }
  }

  HttpLimits limits_;
  HttpHandler handler_;
  std::thread acceptor_;
  std::mutex mutex_;
  std::condition_variable closed_;
  std::set<int> sockets_;
};

HttpServer::HttpServer(const std::string& host, int port) : listener_(std::make_unique<Listener>(host, port)) {}

HttpServer::~HttpServer() { listener_->close_all(); }

std::string HttpServer::address() const { return listener_->bound().first; }

std::string HttpServer::url() const {
  const auto [host, port] = listener_->bound();
  return fmt::format("http://{}:{}", host.find(':') == std::string::npos ? host : "[" + host + "]", port);
}

std::unique_ptr<HttpServer, HttpServer::Stop> HttpServer::start(HttpLimits limits, HttpHandler handler) {
  listener_->start(limits, std::move(handler));
  return std::unique_ptr<HttpServer, Stop>(this);
}

void HttpServer::Stop::operator()(HttpServer* server) const { server->listener_->close_all(); }

bool is_loopback(std::string_view address) {
  return address.starts_with("127.") || address.starts_with("::ffff:127.") || address == "::1";
}

}  // namespace spantrain::inline inference
