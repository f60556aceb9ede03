#include "core/temporary_path.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <random>

#include "core/error.h"
#include "core/files.h"

namespace spantrain::inline core {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kPartialPrefix = ".partial-";

std::atomic<int> delayed_signal = 0;

// The start of every temporary name for `target`.
std::string partial_prefix(const fs::path& target) {
  return fmt::format("{}{:016x}-", kPartialPrefix, fs::hash_value(target));
}

// A failed removal is ignored, since it only wastes space.
void remove_abandoned(const fs::path& folder, std::string_view prefix) {
  std::error_code ignored;
  const std::vector<fs::path> paths{fs::directory_iterator(folder, ignored), fs::directory_iterator()};
  for (const fs::path& path : paths) {
    if (path.filename().string().starts_with(prefix) && !FolderInUse(path).by_another()) fs::remove_all(path, ignored);
  }
}

}  // namespace

bool write_all(int descriptor, std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t written = write(descriptor, bytes.data(), bytes.size());
    if (written < 0 && errno != EINTR) return false;
    if (written > 0) bytes.remove_prefix(written);
  }
  return true;
}

fs::path resolved_output(const fs::path& path) {
  require(!path.empty(), "the output path is empty");
  std::error_code error;
  const fs::path result = fs::weakly_canonical(fs::absolute(path), error);
  require(!error, "cannot write {}: {}", path.string(), error.message());
  return result.has_filename() ? result : result.parent_path();
}

fs::path writable_ancestor(fs::path folder, const fs::path& target) {
  while (!fs::exists(folder)) folder = folder.parent_path();
  require(fs::is_directory(folder), "cannot write {}: {} is a file, not a folder", target.string(), folder.string());
  const bool writable = access(folder.c_str(), W_OK | X_OK) == 0;
  require(writable, "cannot write {}: {}", target.string(), last_error());
  return folder;
}

fs::path partial_path(const fs::path& folder, const fs::path& target) {
  std::random_device entropy;
  return folder / fmt::format("{}{:08x}{:08x}", partial_prefix(target), entropy(), entropy());
}

bool is_partial(const fs::path& path) { return path.filename().string().starts_with(kPartialPrefix); }

void remove_partials(const fs::path& folder) { remove_abandoned(folder, kPartialPrefix); }

void remove_partials_of(const fs::path& folder, const fs::path& target) {
  remove_abandoned(folder, partial_prefix(target));
}

void sync_folder(const fs::path& folder) {
  const int descriptor = open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (descriptor < 0) return;
  fsync(descriptor);
  close(descriptor);
}

void move_into_place(const fs::path& temporary, const fs::path& path) {
  std::error_code error;
  fs::create_directories(path.parent_path(), error);
  if (!error) fs::rename(temporary, path, error);
  ensure(!error, "cannot write {}: {}", path.string(), error.message());
  sync_folder(path.parent_path());
}

FolderInUse::FolderInUse(const fs::path& folder)
    : descriptor_(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC)),
      by_another_(descriptor_ >= 0 && flock(descriptor_, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {}

FolderInUse::~FolderInUse() { close(descriptor_); }

DelayedSignals::DelayedSignals() {
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) {
    struct sigaction present {};
    if (sigaction(number, nullptr, &present) != 0 || present.sa_handler != SIG_DFL) continue;
    std::signal(number, [](int caught) { delayed_signal = caught; });
    numbers_.push_back(number);
  }
}

DelayedSignals::~DelayedSignals() {
  for (const int number : numbers_) std::signal(number, SIG_DFL);
  if (delayed_signal != 0) std::raise(delayed_signal);
}

bool DelayedSignals::one_came() { return delayed_signal != 0; }

}  // namespace spantrain::inline core
