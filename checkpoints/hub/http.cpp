#include "checkpoints/hub/http.h"

#include <curl/curl.h>

#include <algorithm>
#include <cctype>
#include <chrono>
#include <exception>
#include <memory>
#include <thread>

#include "core/terminal.h"
#include "core/text.h"
#include "core/units.h"

namespace spantrain::inline checkpoints {
namespace {

// "scheme://host:port", or nothing if `url` is not one of HTTP. Messages name this and never a whole URL, which may
// hold a password or a signature.
std::string origin_of(const std::string& url) {
  const std::unique_ptr<CURLU, decltype(&curl_url_cleanup)> parsed(curl_url(), curl_url_cleanup);
  if (curl_url_set(parsed.get(), CURLUPART_URL, url.c_str(), 0) != CURLUE_OK) return "";
  const auto part = [&parsed](CURLUPart which) {
    char* text = nullptr;
    curl_url_get(parsed.get(), which, &text, CURLU_DEFAULT_PORT);
    const std::unique_ptr<char, decltype(&curl_free)> owner(text, curl_free);
    return to_lower(text != nullptr ? text : "");
  };
  const std::string scheme = part(CURLUPART_SCHEME);
  if (scheme != "http" && scheme != "https") return "";
  return fmt::format("{}://{}:{}", scheme, part(CURLUPART_HOST), part(CURLUPART_PORT));
}

// One request and its response. It follows no redirect, so that the caller decides who gets the token.
class HttpExchange {
 public:
  HttpExchange(const HubEnvironment& environment, const BodyReceiver& receive)
      : environment_(environment), receive_(receive) {
    static const CURLcode started = curl_global_init(CURL_GLOBAL_DEFAULT);
    handle_.reset(curl_easy_init());
    ensure(started == CURLE_OK && handle_ != nullptr, "libcurl could not be started");
    set(CURLOPT_USERAGENT, "spantrain");
    set(CURLOPT_NOSIGNAL, 1L);
    set(CURLOPT_SUPPRESS_CONNECT_HEADERS, 1L);
    set(CURLOPT_CONNECTTIMEOUT, static_cast<long>(environment.timeout));
    set(CURLOPT_LOW_SPEED_TIME, static_cast<long>(environment.timeout));
    set(CURLOPT_LOW_SPEED_LIMIT, 1L);
    if (!environment.certificates.empty()) set(CURLOPT_CAINFO, environment.certificates.c_str());
    if (!environment.certificate_folder.empty()) set(CURLOPT_CAPATH, environment.certificate_folder.c_str());
    set(CURLOPT_HEADERFUNCTION, &forward<&HttpExchange::take_header>);
    set(CURLOPT_HEADERDATA, this);
    set(CURLOPT_WRITEFUNCTION, &forward<&HttpExchange::take_body>);
    set(CURLOPT_WRITEDATA, this);
  }

  HttpResponse get(const std::string& url, Index first_byte, bool with_token) {
    set(CURLOPT_URL, url.c_str());
    if (first_byte > 0) set(CURLOPT_RANGE, fmt::format("{}-", first_byte).c_str());
    if (with_token) {
      set(CURLOPT_HTTPAUTH, CURLAUTH_BEARER);
      set(CURLOPT_XOAUTH2_BEARER, environment_.token.c_str());
    }
    const CURLcode code = curl_easy_perform(handle_.get());
    if (failure_) std::rethrow_exception(failure_);
    if (code == CURLE_OK) return response_;
    const bool is_distrusted = code == CURLE_PEER_FAILED_VERIFICATION || code == CURLE_SSL_CACERT_BADFILE;
    throw HubUnreachable(fmt::format("{}: {}{}", origin_of(url), curl_easy_strerror(code),
                                     is_distrusted ? "; set SSL_CERT_FILE to a file of the certificates to trust" : ""),
                         !is_distrusted);
  }

  // Empty unless the response was a redirect.
  std::string redirect() const {
    const char* url = nullptr;
    curl_easy_getinfo(handle_.get(), CURLINFO_REDIRECT_URL, &url);
    return url != nullptr ? url : "";
  }

 private:
  template <class Value>
  void set(CURLoption option, Value value) {
    ensure(curl_easy_setopt(handle_.get(), option, value) == CURLE_OK, "libcurl refused its option {}",
           static_cast<int>(option));
  }

  // An exception must not pass through libcurl's C code.
  template <void (HttpExchange::*take)(std::string_view)>
  static std::size_t forward(char* bytes, std::size_t /*one*/, std::size_t count, void* owner) {
    auto* exchange = static_cast<HttpExchange*>(owner);
    try {
      (exchange->*take)({bytes, count});
      return count;
    } catch (...) {
      exchange->failure_ = std::current_exception();
      return count + 1;
    }
  }

  void take_header(std::string_view line) {
    const std::size_t colon = line.find(':');
    if (line.starts_with("HTTP/")) {
      response_ = {leading_number(line.substr(line.find(' ') + 1)), {}};
    } else if (colon != std::string_view::npos) {
      response_.headers[to_lower(line.substr(0, colon))] = trim(line.substr(colon + 1));
    }
  }

  void take_body(std::string_view bytes) {
    if (response_.is_success()) receive_(response_, bytes);
  }

  const HubEnvironment& environment_;
  const BodyReceiver& receive_;
  std::unique_ptr<CURL, decltype(&curl_easy_cleanup)> handle_{nullptr, curl_easy_cleanup};
  HttpResponse response_;
  std::exception_ptr failure_;
};

void throw_if_busy(const HttpResponse& response, const std::string& origin) {
  if (response.status < 500 && response.status != 408 && response.status != 429) return;
  const std::string wait = response.header("retry-after");
  const bool names_seconds = !wait.empty() && wait.find_first_not_of("0123456789") == std::string::npos;
  throw HubUnreachable(fmt::format("{} answered with status {}{}", origin, response.status,
                                   response.status == 429 ? " (too many requests)" : ""),
                       true, names_seconds ? std::optional(leading_number(wait)) : std::nullopt);
}

}  // namespace

HttpResponse http_get(const HubEnvironment& environment, std::string url, Index first_byte,
                      const BodyReceiver& receive) {
  constexpr int kMostRedirects = 10;
  const std::string hub = origin_of(environment.endpoint);
  require(!hub.empty(), "HF_ENDPOINT must be a URL that starts with https:// or http://");
  for (int redirects = 0; redirects <= kMostRedirects; ++redirects) {
    const std::string origin = origin_of(url);
    if (origin.empty() || (hub.starts_with("https:") && !origin.starts_with("https:")))
      throw HubUnreachable(hub + " led to an address that is not a safe one to download from", false);
    HttpExchange exchange(environment, receive);
    HttpResponse response = exchange.get(url, first_byte, origin == hub && !environment.token.empty());
    throw_if_busy(response, origin);
    url = exchange.redirect();
    if (url.empty()) return response;
  }
  throw HubUnreachable(fmt::format("{} redirected more than {} times", hub, kMostRedirects), false);
}

void with_retries(const std::function<void()>& attempt, const std::function<Index()>& progress) {
  constexpr int kMostFailures = 6;
  constexpr double kFirstPause = 0.25;
  constexpr Index kLongestPause = 300;  // the Hub counts requests over five minutes
  Index furthest = progress ? progress() : 0;
  for (int failures = 1;; ++failures) {
    try {
      return attempt();
    } catch (const HubUnreachable& error) {
      if (progress && progress() > furthest) {
        furthest = progress();
        failures = 1;
      }
      if (!error.is_transient || failures == kMostFailures) throw;
      const double pause = error.retry_after ? static_cast<double>(std::min(*error.retry_after, kLongestPause))
                                             : kFirstPause * (1 << (failures - 1));
      log_line(fmt::format("warning: {}; trying again in {:g} s", error.what(), pause));
      std::this_thread::sleep_for(std::chrono::duration<double>(pause));
    }
  }
}

std::string url_escaped(std::string_view text) {
  std::string escaped;
  for (const unsigned char sign : text) {
    const bool is_plain = std::isalnum(sign) != 0 || sign == '-' || sign == '_' || sign == '.';
    escaped += is_plain ? std::string(1, static_cast<char>(sign)) : fmt::format("%{:02X}", sign);
  }
  return escaped;
}

}  // namespace spantrain::inline checkpoints
