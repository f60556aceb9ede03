#include "trainer/run/run_lock.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <condition_variable>
#include <csignal>
#include <cstring>
#include <fstream>
#include <optional>

#include "core/text.h"
#include "core/units.h"
#include "distributed/ranks.h"

namespace spantrain::inline run {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kLockPrefix = ".lock-";

// The lines of a lock.
enum LockLine : std::uint8_t { kHostLine, kProcessLine, kBirthLine, kMachineLine, kInodeLine, kBeatLine };

// Reopens the file each time, since NFS shows another machine's writes only then. Empty if the file cannot be read.
std::string present_text(const fs::path& path) {
  std::string text(4096, '\0');
  text.resize(std::ifstream(path).read(text.data(), std::ssize(text)).gcount());
  return text;
}

// Identifies the kernel boot and the container. Process ids are comparable only within those.
std::string process_space() {
  std::error_code unknown;
  const std::string boot(trim(present_text("/proc/sys/kernel/random/boot_id")));
  return fmt::format("{} {}", boot.empty() ? host_name() : boot,
                     fs::read_symlink("/proc/self/ns/pid", unknown).string());
}

// When a process started, which tells it from a later one with its id. "ended" for one that only waits to be reaped,
// and nothing if /proc does not show it.
std::optional<std::string> birth_of(Index process) {
  const std::string status = present_text(fmt::format("/proc/{}/stat", process));
  const std::vector<std::string_view> fields = split(std::string_view(status).substr(status.rfind(')') + 1), " ");
  constexpr std::size_t kState = 1;
  constexpr std::size_t kStartTime = 20;
  if (fields.size() <= kStartTime) return {};
  return fields[kState] == "Z" ? "ended" : std::string(fields[kStartTime]);
}

// The inode distinguishes a lock from its copy in a copied run folder.
std::string inode_of(const fs::path& path) {
  struct stat status {};
  stat(path.c_str(), &status);
  return std::to_string(status.st_ino);
}

bool keeps_changing(const fs::path& lock, const std::string& text, LockTimes times) {
  const auto end = std::chrono::steady_clock::now() + times.silence;
  do {
    std::this_thread::sleep_for(times.beat / 10);
    const std::string now = present_text(lock);
    if (!now.empty() && now != text) return true;
  } while (fs::exists(lock) && std::chrono::steady_clock::now() < end);
  return false;
}

// Describes the job that holds `lock`, if that job is alive.
std::optional<std::string> living_holder(const fs::path& lock, LockTimes times) {
  const std::string text = present_text(lock);
  std::vector<std::string_view> lines = split(text, "\n");
  lines.resize(kBeatLine);
  const auto process = static_cast<pid_t>(leading_number(lines[kProcessLine]));
  const std::string holder = process > 0 ? fmt::format("process {} on {}", process, lines[kHostLine]) : "just starting";
  bool alive = false;
  if (lines[kMachineLine] == process_space()) {
    const bool exists = process > 0 && (kill(process, 0) == 0 || errno == EPERM);
    const std::optional<std::string> birth = birth_of(process);
    alive = exists && (!birth || *birth == lines[kBirthLine]) && inode_of(lock) == lines[kInodeLine];
  } else {
    tell(fmt::format("waiting up to {:.0f} s to see whether the job that holds {} is alive",
                     std::chrono::duration<double>(times.silence).count(), lock.string()));
    alive = keeps_changing(lock, text, times);
  }
  return alive ? std::optional(holder) : std::nullopt;
}

Index lock_number(const fs::path& lock) { return leading_number(lock.filename().string().substr(kLockPrefix.size())); }

fs::path lock_path(const fs::path& folder, Index number) { return folder / fmt::format("{}{}", kLockPrefix, number); }

bool is_other_than_file(const fs::path& path) {
  std::error_code absent;
  const fs::file_status status = fs::symlink_status(path, absent);
  return fs::exists(status) && !fs::is_regular_file(status);
}

std::vector<fs::path> locks_in(const fs::path& folder) {
  std::vector<fs::path> locks;
  std::error_code absent;
  for (const fs::path& path : fs::directory_iterator(folder, absent)) {
    // Anything else of such a name is not ours to read or to remove.
    const bool has_our_name =
        path.filename().string().starts_with(kLockPrefix) && path == lock_path(folder, lock_number(path));
    if (has_our_name && !is_other_than_file(path)) locks.push_back(path);
  }
  return locks;
}

}  // namespace

RunLock::RunLock(fs::path folder, LockTimes times)
    : folder_(std::move(folder)), times_(times), dead_(locks_in(folder_)) {
  for (const fs::path& lock : dead_) {
    if (const std::optional<std::string> holder = living_holder(lock, times_)) {
      throw InputError("another job is training in {} ({}); wait for it to end, or choose another --out",
                       folder_.string(), *holder);
    }
  }
}

RunLock::~RunLock() {
  if (descriptor_ < 0) return;
  heart_ = {};
  close(descriptor_);
  if (is_held()) unlink(own_.c_str());
}

// Jobs that come at once choose the same number, and only one of them can create that file.
void RunLock::take() {
  const auto refuse = [this] { throw InputError("another job has just started in {}", folder_.string()); };
  Index number = 1;
  for (const fs::path& lock : dead_) number = std::max(number, lock_number(lock) + 1);
  while (is_other_than_file(lock_path(folder_, number))) ++number;
  own_ = lock_path(folder_, number);
  const std::string process =
      fmt::format("{}\n{}\n{}\n{}\n", host_name(), getpid(), birth_of(getpid()).value_or(""), process_space());
  descriptor_ = open(own_.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
  if (descriptor_ < 0 && errno == EEXIST) refuse();
  const std::string identity = process + inode_of(own_) + "\n";
  if (descriptor_ < 0 || write(descriptor_, identity.data(), identity.size()) != std::ssize(identity))
    throw Error("cannot write in {}: {}", folder_.string(), std::strerror(errno));
  identity_ = identity;

  for (const fs::path& lock : locks_in(folder_)) {
    if (lock != own_ && std::ranges::count(dead_, lock) == 0) refuse();
  }
  for (const fs::path& lock : dead_) fs::remove(lock);
  heart_ = std::jthread([this](const std::stop_token& stop) { beat(stop); });
}

// A file that is there but cannot be read just now is given the benefit of the doubt.
bool RunLock::is_held() const {
  const std::string text = present_text(own_);
  std::error_code unknown;
  return text.empty() ? fs::exists(own_, unknown) || unknown : text.starts_with(identity_);
}

void RunLock::ensure_held() const {
  ensure(is_held(), "{} is no longer this job's: another job has taken it over, or it was moved or removed",
         folder_.string());
}

void RunLock::beat(const std::stop_token& stop) const {
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any never;
  for (Index count = 0; !stop.stop_requested(); ++count) {
    const std::string line = fmt::format("{}\n", count);
    if (pwrite(descriptor_, line.data(), line.size(), std::ssize(identity_)) > 0) fdatasync(descriptor_);
    never.wait_for(lock, stop, times_.beat, [] { return false; });
  }
}

}  // namespace spantrain::inline run
