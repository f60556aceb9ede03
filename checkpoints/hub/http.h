// GET requests to the Hub, and to the hosts that it redirects to. http.cpp alone knows libcurl.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "checkpoints/hub/environment.h"
#include "core/error.h"

namespace spantrain::inline checkpoints {

// The Hub gave no response, a broken one, or one that says to retry later. Cached files may still be usable.
class HubUnreachable : public Error {
 public:
  explicit HubUnreachable(const std::string& cause, bool transient = true, std::optional<Index> wait = {})
      : Error("{}", cause), is_transient(transient), retry_after(wait) {}

  bool is_transient;                 // whether another attempt may help
  std::optional<Index> retry_after;  // the seconds that the server asked for
};

struct HttpResponse {
  Index status = 0;
  std::map<std::string, std::string> headers;  // by lower-case name

  bool is_success() const { return status >= 200 && status < 300; }
  std::string header(const std::string& name) const { return headers.contains(name) ? headers.at(name) : ""; }
};

using BodyReceiver = std::function<void(const HttpResponse& response, std::string_view bytes)>;

// Asks for the bytes from `first_byte` on, follows redirects, and passes the body of a success to `receive`, piece by
// piece. The token goes only to the endpoint's own scheme, host and port. A refusal, such as 404, is returned.
HttpResponse http_get(const HubEnvironment& environment, std::string url, Index first_byte,
                      const BodyReceiver& receive);

// Calls `attempt` until it throws no HubUnreachable, with growing pauses. It gives up after several failures in a row
// during which `progress` has not exceeded its highest value so far.
void with_retries(const std::function<void()>& attempt, const std::function<Index()>& progress = {});

// Percent-encodes `text` as one segment of a URL's path.
std::string url_escaped(std::string_view text);

}  // namespace spantrain::inline checkpoints
