// The routes of OpenAI's API, and the check of its key.
#pragma once

#include <string>
#include <string_view>

#include "inference/server/http.h"
#include "inference/server/request.h"
#include "inference/server/scheduler.h"

namespace spantrain::inline inference {

// Any number of threads may use one.
class Api {
 public:
  // An empty key lets everyone in. The scheduler must outlive this.
  Api(ServedModel model, Scheduler& scheduler, std::string key);

  ServerResponse operator()(const ServerRequest& request) const;

 private:
  bool is_authorized(const ServerRequest& request) const;
  Json health(bool with_details) const;
  Json model_card() const;
  ServerResponse complete(Endpoint endpoint, const ServerRequest& http) const;

  ServedModel model_;
  Scheduler& scheduler_;
  std::string key_;
  Index started_;
};

// What the user should know about listening on this numeric address; empty if there is nothing.
std::string exposure_warning(std::string_view address, bool has_key);

}  // namespace spantrain::inline inference
