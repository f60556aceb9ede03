// Implements the output folders of files.h. A new output replaces an earlier one completely or not at all.
#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>
#include <cstdio>

#include "core/error.h"
#include "core/files.h"
#include "core/temporary_path.h"

namespace spantrain::inline core {
namespace {

namespace fs = std::filesystem;

// Swaps the two folders atomically. Returns false if `folder` holds files of the user's or is the working directory, or
// if the file system cannot swap. Afterwards the earlier output is at `temporary`.
bool exchange_folders(fs::path& temporary, const fs::path& folder, const FolderKind& kind) {
  const auto is_ours = [&](const fs::path& path) {
    const std::string name = path.filename();
    return path == temporary || name == kind.marker || std::ranges::count(kind.others, name) > 0;
  };
  std::error_code error;
  if (!std::all_of(fs::directory_iterator(folder), {}, is_ours) || fs::equivalent(folder, ".", error)) return false;
  const fs::path beside = partial_path(folder.parent_path(), folder);
  if (std::rename(temporary.c_str(), beside.c_str()) != 0) return false;
  temporary = beside;
  fs::permissions(temporary, fs::status(folder).permissions(), error);
  if (renameat2(AT_FDCWD, temporary.c_str(), AT_FDCWD, folder.c_str(), RENAME_EXCHANGE) != 0) return false;
  sync_folder(folder.parent_path());
  return true;
}

// All the earlier files leave before a new one comes, so two outputs never mix. The marker is the last to leave and
// the first to come, so a folder caught half-way is still known as ours. A failure undoes every move.
void replace_files(const fs::path& temporary, const fs::path& folder, const FolderKind& kind) {
  std::vector<std::string> names = kind.others;
  names.push_back(kind.marker);
  std::vector<std::pair<fs::path, fs::path>> moves;
  for (const std::string& name : names) {
    if (fs::exists(fs::symlink_status(folder / name))) moves.emplace_back(folder / name, temporary / ".earlier" / name);
  }
  std::swap(names.front(), names.back());
  for (const std::string& name : names) {
    if (fs::exists(temporary / name)) moves.emplace_back(temporary / name, folder / name);
  }
  for (const auto& [from, to] : moves) fs::create_directories(to.parent_path());
  for (auto move = moves.begin(); move != moves.end(); ++move) {
    if (std::rename(move->first.c_str(), move->second.c_str()) == 0) continue;
    const std::string cause = last_error();
    while (move != moves.begin()) {
      --move;
      std::rename(move->second.c_str(), move->first.c_str());
    }
    throw Error("cannot write {}: {}", folder.string(), cause);
  }
  sync_folder(folder);
}

}  // namespace

void check_output_folder(const fs::path& folder, const FolderKind& kind) {
  writable_ancestor(resolved_output(folder), folder);
  const bool is_earlier_output = fs::exists(folder / kind.marker);
  for (const std::string& name : kind.others) {
    require(is_earlier_output ? !fs::is_directory(folder / name) : !fs::exists(folder / name),
            "{} already holds a {} that is not from an earlier output of this kind; name another folder",
            folder.string(), name);
  }
  require(kind.marker.empty() || !fs::is_directory(folder / kind.marker),
          "{} holds a folder with the name {}; name another folder", folder.string(), kind.marker);
}

void write_folder(const fs::path& folder, const FolderKind& kind, const std::function<void(const fs::path&)>& fill) {
  check_output_folder(folder, kind);
  const fs::path target = resolved_output(folder);
  const fs::path home = writable_ancestor(target, folder);
  for (const fs::path& place : {home, target.parent_path()}) remove_partials_of(place, target);
  const DelayedSignals signals;
  fs::path temporary = partial_path(home, target);
  if (mkdir(temporary.c_str(), 0777) != 0) throw Error("cannot write {}: {}", folder.string(), last_error());
  const FolderInUse in_use(temporary);
  std::error_code ignored;
  try {
    fill(temporary);
    if (!fs::exists(target)) {
      move_into_place(temporary, target);
    } else if (!exchange_folders(temporary, target, kind)) {
      replace_files(temporary, target, kind);
    }
  } catch (const std::exception& error) {
    fs::remove_all(temporary, ignored);
    // Name the file's destination in the message, not its temporary path.
    std::string message = error.what();
    const std::size_t at = message.find(temporary.string());
    if (at == std::string::npos) throw;
    message.replace(at, temporary.string().size(), target.string());
    if (dynamic_cast<const InputError*>(&error) != nullptr) throw InputError("{}", message);
    throw Error("{}", message);
  }
  fs::remove_all(temporary, ignored);
}

}  // namespace spantrain::inline core
