#include "core/paths.h"

#include <pwd.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <string>
#include <vector>

#include "core/text.h"

namespace spantrain::inline core {
namespace {

namespace fs = std::filesystem;

// Of the present user, if `user` is empty. Null if there is none.
const char* home_of(const std::string& user) {
  const char* own = std::getenv("HOME");
  if (user.empty() && own != nullptr && *own != '\0') return own;
  const passwd* account = user.empty() ? getpwuid(getuid()) : getpwnam(user.c_str());
  return account != nullptr ? account->pw_dir : nullptr;
}

}  // namespace

fs::path expand_home(std::string_view path) {
  if (!path.starts_with('~')) return path;
  const std::size_t slash = std::min(path.find('/'), path.size());
  const char* home = home_of(std::string(path.substr(1, slash - 1)));
  return home != nullptr ? fs::path(std::string(home).append(path.substr(slash))) : fs::path(path);
}

fs::path resolve_snapshot(const fs::path& folder) {
  std::error_code absent;
  if (fs::exists(folder / "config.json", absent) || fs::exists(folder / "tokenizer.json", absent)) return folder;
  std::vector<std::string> snapshots;
  for (const fs::directory_entry& entry : fs::directory_iterator(folder / "snapshots", absent)) {
    if (entry.is_directory(absent)) snapshots.push_back(entry.path().filename());
  }
  if (snapshots.empty() || !(fs::exists(folder / "blobs", absent) || fs::exists(folder / "refs", absent)))
    return folder;
  if (fs::is_regular_file(folder / "refs/main", absent)) {
    const std::string newest(trim(read_text(folder / "refs/main", LineEnds::unify, 1 << 20)));
    if (std::ranges::count(snapshots, newest) > 0) return folder / "snapshots" / newest;
  }
  std::ranges::sort(snapshots);
  require(snapshots.size() == 1, "{} holds several snapshots, and refs/main names none of them; name one: snapshots/{}",
          folder.string(), join(snapshots, ", snapshots/"));
  return folder / "snapshots" / snapshots.front();
}

void check_model_file(const fs::path& path) {
  std::error_code absent;
  const fs::file_status status = fs::status(path, absent);
  if (!fs::exists(status) && fs::is_symlink(path, absent)) {
    throw InputError("{} is a link to {}, which is missing; download it again, or copy the folder with `cp -rL`",
                     path.string(), fs::read_symlink(path, absent).string());
  }
  require(!fs::is_other(status), "cannot read {}: it is not a regular file", path.string());
}

}  // namespace spantrain::inline core
