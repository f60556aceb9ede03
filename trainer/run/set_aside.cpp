#include "trainer/run/set_aside.h"

#include "core/error.h"
#include "core/files.h"
#include "distributed/ranks.h"

namespace spantrain::inline run {

namespace fs = std::filesystem;

fs::path unused_name(const fs::path& path, std::string_view why) {
  fs::path name = fmt::format("{}.{}", path.string(), why);
  for (int number = 2; fs::exists(fs::symlink_status(name)); ++number)
    name = fmt::format("{}.{}-{}", path.string(), why, number);
  return name;
}

void set_aside(const fs::path& path, std::string_view what, std::string_view why) {
  const bool is_linked_folder = fs::is_symlink(path) && fs::is_directory(path);
  const fs::path source = is_linked_folder ? fs::canonical(path) : path;
  const fs::path name = unused_name(source, why);
  std::error_code error;
  fs::rename(source, name, error);
  ensure(!error, "cannot keep {} as {}: {}; move it away yourself", source.string(), name.string(), error.message());
  if (is_linked_folder) fs::create_directory(source);
  tell(fmt::format("{} is kept as {}", what, name.string()));
}

void copy_aside(const fs::path& file, std::string_view what, std::string_view why) {
  const fs::path name = unused_name(file, why);
  write_file(name, MappedFile(file).bytes());
  tell(fmt::format("{} is kept as {}", what, name.string()));
}

}  // namespace spantrain::inline run
