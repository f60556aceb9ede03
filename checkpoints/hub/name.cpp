#include "checkpoints/hub/name.h"

#include <algorithm>
#include <cctype>

#include "core/error.h"
#include "core/text.h"

namespace spantrain::inline checkpoints {
namespace {

constexpr std::string_view kHubScheme = "hf://";

// The cache joins the owner and the name with "--", so neither may hold that.
bool is_repository_part(std::string_view part) {
  constexpr std::size_t kLongest = 96;
  const auto is_allowed = [](unsigned char sign) {
    return std::isalnum(sign) != 0 || sign == '-' || sign == '_' || sign == '.';
  };
  return !part.empty() && part.size() <= kLongest && std::ranges::all_of(part, is_allowed) && part.front() != '.' &&
         part.find("--") == std::string_view::npos && part.find("..") == std::string_view::npos;
}

bool is_revision_part(std::string_view part) {
  constexpr std::size_t kLongest = 200;
  const auto is_visible = [](unsigned char sign) { return sign > ' ' && sign != '\x7f' && sign != '\\'; };
  return !part.empty() && part.size() <= kLongest && part.front() != '.' && std::ranges::all_of(part, is_visible);
}

}  // namespace

bool HubName::is_pinned() const { return is_hex_digest(revision, kSha1Digits); }

std::string HubName::text() const {
  return fmt::format("{}{}{}", kHubScheme, repository, revision == "main" ? "" : "@" + revision);
}

bool is_hub_name(const std::filesystem::path& path) { return path.native().starts_with(kHubScheme); }

HubName parse_hub_name(const std::filesystem::path& path) {
  const std::string text = path.string().substr(kHubScheme.size());
  const std::size_t at = text.find('@');
  HubName name{text.substr(0, at), at == std::string::npos ? "main" : text.substr(at + 1)};
  const auto parts = split(name.repository, "/");
  require(parts.size() == 2 && std::ranges::all_of(parts, is_repository_part) &&
              std::ranges::all_of(split(name.revision, "/"), is_revision_part),
          "'{}' is not the name of a Hub model; write hf://OWNER/NAME or hf://OWNER/NAME@REVISION", path.string());
  return name;
}

bool is_hex_digest(std::string_view text, std::size_t digits) {
  return text.size() == digits && text.find_first_not_of("0123456789abcdef") == std::string_view::npos;
}

}  // namespace spantrain::inline checkpoints
