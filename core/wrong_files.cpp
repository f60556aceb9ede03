#include "core/wrong_files.h"

#include <utility>

#include "core/text.h"

namespace spantrain::inline core {

std::optional<std::string> in_place_of_text(std::string_view start) {
  constexpr std::pair<std::string_view, const char*> kSignatures[] = {
      {"version https://git-lfs", "a Git LFS pointer, not the file itself; run `git lfs pull` in its folder"},
      {"\x1F\x8B\x08", "compressed with gzip; unpack it first"},
      {"\x28\xB5\x2F\xFD", "compressed with zstd; unpack it first"},
      {"\xFD\x37zXZ", "compressed with xz; unpack it first"},
      {"BZh91AY&SY", "compressed with bzip2; unpack it first"},
      {"PK\x03\x04", "a zip archive, as PyTorch's .bin files and Office documents are; unpack or convert it first"},
      {"PAR1\x15", "a Parquet table; convert it to JSONL"},
      {"GGUF\x03", "a GGUF model; use the safetensors release"},
      {"%PDF-1.", "a PDF document; save its text as a text file"}};
  for (const auto& [signature, description] : kSignatures) {
    if (start.starts_with(signature)) return description;
  }
  return std::nullopt;
}

std::optional<std::string> in_place_of_download(std::string_view start) {
  if (start.empty()) return "empty, like a download that was cut short; copy or download it again";
  if (start.starts_with(std::string(16, '\0'))) return "zeros, like an unfinished download; copy or download it again";
  const std::string opening = to_lower(trim(start.substr(0, 1024)));
  for (const std::string_view tag : {"<!doctype html", "<html", "<head", "<?xml"}) {
    if (opening.starts_with(tag))
      return "an HTML or XML page, such as a server sends for an error or a login; download the file itself";
  }
  return in_place_of_text(start);
}

}  // namespace spantrain::inline core
