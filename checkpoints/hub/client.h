// Requests to the Hub about one model, with explanations of its error responses.
#pragma once

#include <string>
#include <utility>

#include "checkpoints/hub/http.h"
#include "checkpoints/hub/listing.h"
#include "checkpoints/hub/name.h"

namespace spantrain::inline checkpoints {

// Each function makes one attempt. It throws HubUnreachable, or an InputError that explains a refusal.
class HubClient {
 public:
  HubClient(HubEnvironment environment, HubName name) : environment_(std::move(environment)), name_(std::move(name)) {}

  // The commit that the name's revision stands for now.
  std::string commit() const;
  HubListing listing(const std::string& commit) const;
  void read_file(const std::string& commit, const std::string& path, Index first_byte,
                 const BodyReceiver& receive) const;

 private:
  HttpResponse get(const std::string& url, Index first_byte, const BodyReceiver& receive) const;
  HttpResponse get_text(const std::string& url, std::string& text) const;
  std::string explain_refusal(const HttpResponse& response) const;

  HubEnvironment environment_;
  HubName name_;
};

}  // namespace spantrain::inline checkpoints
