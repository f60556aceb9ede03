// The files of one commit of a Hub model, as the Hub lists them and as the cache keeps that list.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "core/index.h"

namespace spantrain::inline checkpoints {

struct HubFile {
  Index size = 0;
  std::string git_hash;  // SHA-1 of git's header and the bytes, or for a large file of its pointer
  std::string sha256;    // of a large file's bytes; empty for the others
  std::string xet_hash;  // only passed on to huggingface_hub

  // The hash of its bytes, under which the cache stores them.
  const std::string& blob() const { return sha256.empty() ? git_hash : sha256; }
  bool has_valid_hash() const;
};

// The files by path. Paths and hashes come from the server and are untrusted: check them before use.
using HubListing = std::map<std::string, HubFile>;

// Adds one page of the Hub's answer. Returns false if `page` is not a valid listing.
bool add_listing_page(std::string_view page, HubListing& listing);

// huggingface_hub's trees/COMMIT.json, in its version 1. Nothing for any other text.
std::optional<HubListing> parse_cached_listing(std::string_view text);
std::string format_cached_listing(const HubListing& listing);
// Whether all its hashes are valid and all its paths stay within a folder.
bool is_sound(const HubListing& listing);

}  // namespace spantrain::inline checkpoints
