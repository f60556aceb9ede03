// Where tests find their inputs and put their outputs.
#pragma once

#include <filesystem>
#include <optional>
#include <string_view>

namespace spantrain::testing {

// A new empty folder, removed with all it holds.
class ScratchFolder {
 public:
  ScratchFolder();
  ~ScratchFolder();
  ScratchFolder(const ScratchFolder&) = delete;
  ScratchFolder& operator=(const ScratchFolder&) = delete;

  const std::filesystem::path& path() const { return path_; }
  std::filesystem::path operator/(const std::filesystem::path& name) const { return path_ / name; }
  std::filesystem::path write(const std::filesystem::path& name, std::string_view bytes) const;

 private:
  std::filesystem::path path_;
};

// A file under $SPANTRAIN_TEST_DATA. Without it, says that the calling test is skipped.
std::optional<std::filesystem::path> outside_file(const std::filesystem::path& name);

}  // namespace spantrain::testing
