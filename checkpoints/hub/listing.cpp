#include "checkpoints/hub/listing.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "checkpoints/hub/name.h"
#include "core/json_text.h"
#include "core/text.h"

namespace spantrain::inline checkpoints {

bool HubFile::has_valid_hash() const { return is_hex_digest(blob(), sha256.empty() ? kSha1Digits : kSha256Digits); }

bool add_listing_page(std::string_view page, HubListing& listing) {
  if (json_excess(page)) return false;
  try {
    const nlohmann::json entries = nlohmann::json::parse(page);
    for (const nlohmann::json& entry : entries) {
      if (entry.at("type") != "file") continue;
      const nlohmann::json large = entry.value("lfs", nlohmann::json());
      const nlohmann::json xet_hash = entry.value("xetHash", nlohmann::json());
      listing[entry.at("path")] = {entry.at("size"), entry.at("oid"), large.is_object() ? large.value("oid", "") : "",
                                   xet_hash.is_string() ? xet_hash.get<std::string>() : ""};
    }
    return entries.is_array();
  } catch (const nlohmann::json::exception&) {
    return false;
  }
}

std::optional<HubListing> parse_cached_listing(std::string_view text) {
  if (json_excess(text)) return {};
  try {
    const nlohmann::json stored = nlohmann::json::parse(text);
    if (stored.at("format_version") != 1) return {};
    HubListing listing;
    for (const auto& item : stored.at("files").items()) {
      const nlohmann::json& file = item.value();
      listing[item.key()] = {file.at("size"), file.at("blob_id"), file.value("lfs_sha256", ""),
                             file.value("xet_hash", "")};
    }
    return listing;
  } catch (const nlohmann::json::exception&) {
    return {};
  }
}

std::string format_cached_listing(const HubListing& listing) {
  nlohmann::json files = nlohmann::json::object();
  for (const auto& [path, file] : listing) {
    nlohmann::json& entry = files[path] = {{"size", file.size}, {"blob_id", file.git_hash}};
    if (!file.sha256.empty()) entry.update({{"lfs_sha256", file.sha256}, {"lfs_size", file.size}});
    if (!file.xet_hash.empty()) entry["xet_hash"] = file.xet_hash;
  }
  return nlohmann::json{{"format_version", 1}, {"files", files}}.dump(1);
}

bool is_sound(const HubListing& listing) {
  const auto leads_out = [](std::string_view part) { return part.empty() || part == ".."; };
  return std::ranges::all_of(listing, [&](const auto& entry) {
    return entry.second.has_valid_hash() && std::ranges::none_of(split(entry.first, "/"), leads_out);
  });
}

}  // namespace spantrain::inline checkpoints
