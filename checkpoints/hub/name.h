// The name of a model on the Hugging Face Hub: hf://OWNER/NAME[@REVISION].
#pragma once

#include <filesystem>
#include <string>
#include <string_view>

namespace spantrain::inline checkpoints {

struct HubName {
  std::string repository;  // OWNER/NAME
  std::string revision;    // a branch, a tag or a commit; "main" where the name gives none

  bool is_pinned() const;  // whether the revision is a commit, whose files never change
  std::string text() const;
};

// Hub names are passed as paths, because they are accepted wherever a folder is.
bool is_hub_name(const std::filesystem::path& path);
// Throws an InputError unless the repository and the revision are well formed. They are then safe as parts of a path.
HubName parse_hub_name(const std::filesystem::path& path);

// Whether `text` is exactly `digits` lower-case hexadecimal digits.
bool is_hex_digest(std::string_view text, std::size_t digits);
inline constexpr std::size_t kSha1Digits = 40;
inline constexpr std::size_t kSha256Digits = 64;

}  // namespace spantrain::inline checkpoints
