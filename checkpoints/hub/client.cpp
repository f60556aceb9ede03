#include "checkpoints/hub/client.h"

#include <nlohmann/json.hpp>

#include "core/json_text.h"
#include "core/text.h"

namespace spantrain::inline checkpoints {
namespace {

// From a header such as: <https://...>; rel="next"
std::string next_page(const HttpResponse& response) {
  const std::string links = response.header("link");
  const std::size_t end = links.find(R"(>; rel="next")");
  const std::size_t start = links.rfind('<', end);
  return end == std::string::npos || start == std::string::npos ? "" : links.substr(start + 1, end - start - 1);
}

[[noreturn]] void reject_answer() {
  throw HubUnreachable("the server's answer is not one that the Hub gives; check HF_ENDPOINT and any proxy", false);
}

}  // namespace

std::string HubClient::commit() const {
  std::string text;
  get_text(
      fmt::format("{}/api/models/{}/revision/{}", environment_.endpoint, name_.repository, url_escaped(name_.revision)),
      text);
  const nlohmann::json facts = json_excess(text) ? nlohmann::json() : nlohmann::json::parse(text, nullptr, false);
  const bool names_one = facts.is_object() && facts.contains("sha") && facts["sha"].is_string();
  std::string sha = names_one ? facts["sha"].get<std::string>() : "";
  if (!is_hex_digest(sha, kSha1Digits)) reject_answer();
  return sha;
}

HubListing HubClient::listing(const std::string& commit) const {
  constexpr int kMostPages = 1000;
  HubListing files;
  std::string url = fmt::format("{}/api/models/{}/tree/{}?recursive=true&expand=false", environment_.endpoint,
                                name_.repository, commit);
  for (int pages = 0; !url.empty(); ++pages) {
    std::string page;
    url = next_page(get_text(url, page));
    if (pages == kMostPages || !add_listing_page(page, files)) reject_answer();
  }
  return files;
}

void HubClient::read_file(const std::string& commit, const std::string& path, Index first_byte,
                          const BodyReceiver& receive) const {
  std::string url = fmt::format("{}/{}/resolve/{}", environment_.endpoint, name_.repository, commit);
  for (const std::string_view part : split(path, "/")) url += "/" + url_escaped(part);
  get(url, first_byte, receive);
}

HttpResponse HubClient::get(const std::string& url, Index first_byte, const BodyReceiver& receive) const {
  if (environment_.offline) throw HubUnreachable("HF_HUB_OFFLINE is set", false);
  HttpResponse response = http_get(environment_, url, first_byte, receive);
  if (!response.is_success()) throw InputError("{}: {}", name_.text(), explain_refusal(response));
  return response;
}

HttpResponse HubClient::get_text(const std::string& url, std::string& text) const {
  constexpr std::size_t kLargestAnswer = std::size_t{64} << 20;
  return get(url, 0, [&text](const HttpResponse& /*response*/, std::string_view bytes) {
    if (text.append(bytes).size() > kLargestAnswer) reject_answer();
  });
}

// The Hub does not tell a client without access whether a model is private or missing. The server's own words are not
// repeated, since they might quote the token.
std::string HubClient::explain_refusal(const HttpResponse& response) const {
  const std::string code = response.header("x-error-code");
  const bool has_token = !environment_.token.empty();
  if (code == "RevisionNotFound")
    return fmt::format("the model has no branch, tag or commit '{}'; see its page on the Hub", name_.revision);
  if (code == "EntryNotFound") return "the Hub lists a file that it does not serve; try again later";
  if (code == "GatedRepo") {
    return fmt::format("the model is gated. Accept its terms at https://huggingface.co/{}, {}", name_.repository,
                       has_token ? "with the account that your token belongs to, and let the token read gated models"
                                 : "then set HF_TOKEN to a token of that account");
  }
  if (has_token && response.header("x-error-message").starts_with("Invalid credentials"))
    return "the Hub does not accept your token; set HF_TOKEN to a valid one, or run `hf auth login` again";
  if (response.status == 401 || response.status == 403 || response.status == 404) {
    return fmt::format("there is no such model, or it is private or gated (status {}). Check the spelling, and {}",
                       response.status,
                       has_token ? "that your token may read it" : "set HF_TOKEN if it needs an account");
  }
  return fmt::format("the server refused the request with status {}; check HF_ENDPOINT and any proxy", response.status);
}

}  // namespace spantrain::inline checkpoints
