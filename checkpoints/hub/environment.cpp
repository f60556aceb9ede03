#include "checkpoints/hub/environment.h"

#include <algorithm>
#include <cstdlib>
#include <initializer_list>

#include "core/error.h"
#include "core/paths.h"
#include "core/text.h"
#include "core/units.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;

// The first of `names` that is set and not empty.
std::string variable_or(std::initializer_list<const char*> names, const std::string& otherwise = "") {
  for (const char* name : names) {
    if (const char* value = std::getenv(name); value != nullptr && *value != '\0') return value;
  }
  return otherwise;
}

bool is_switched_on(std::initializer_list<const char*> names) {
  const std::string value = to_lower(variable_or(names));
  return value == "1" || value == "on" || value == "yes" || value == "true";
}

// `hf auth login` leaves it in a file.
std::string read_hub_token(const fs::path& home) {
  constexpr Index kLargestFile = 1 << 16;
  if (is_switched_on({"HF_HUB_DISABLE_IMPLICIT_TOKEN"})) return "";
  std::string source = "HF_TOKEN";
  std::string token(trim(variable_or({"HF_TOKEN", "HUGGING_FACE_HUB_TOKEN"})));
  const fs::path file = expand_home(variable_or({"HF_TOKEN_PATH"}, home / "token"));
  if (std::error_code absent; token.empty() && fs::is_regular_file(file, absent)) {
    source = file;
    token = trim(read_text(file, LineEnds::unify, kLargestFile));
  }
  require(std::ranges::all_of(token, [](char sign) { return sign > ' ' && sign <= '~'; }),
          "the token in {} holds a space or another character that no token has; copy it again", source);
  return token;
}

}  // namespace

HubEnvironment read_hub_environment() {
  constexpr Index kDefaultTimeout = 10;
  constexpr Index kLongestTimeout = 86'400;
  const fs::path home =
      expand_home(variable_or({"HF_HOME"}, variable_or({"XDG_CACHE_HOME"}, "~/.cache") + "/huggingface"));
  HubEnvironment environment;
  environment.cache = fs::absolute(expand_home(variable_or({"HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE"}, home / "hub")));
  environment.endpoint = variable_or({"HF_ENDPOINT"}, "https://huggingface.co");
  while (environment.endpoint.ends_with('/')) environment.endpoint.pop_back();
  environment.offline = is_switched_on({"HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"});
  if (!environment.offline) environment.token = read_hub_token(home);
  const Index timeout = leading_number(variable_or({"HF_HUB_DOWNLOAD_TIMEOUT"}));
  environment.timeout = timeout > 0 ? std::min(timeout, kLongestTimeout) : kDefaultTimeout;
  environment.certificates = variable_or({"SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"});
  environment.certificate_folder = variable_or({"SSL_CERT_DIR"});
  return environment;
}

}  // namespace spantrain::inline checkpoints
