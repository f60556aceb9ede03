#include "checkpoints/hub/cache.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <cstring>
#include <thread>
#include <utility>

#include "checkpoints/hub/name.h"
#include "core/error.h"
#include "core/files.h"
#include "core/terminal.h"
#include "core/text.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;

std::string bytes_if_there(const fs::path& path) {
  std::error_code absent;
  return fs::is_regular_file(path, absent) && access(path.c_str(), R_OK) == 0 ? read_bytes(path) : "";
}

void write_if_possible(const fs::path& path, std::string_view bytes) {
  try {
    if (bytes_if_there(path) != bytes) write_file(path, bytes);
  } catch (const std::exception&) {
    return;  // the Hub is asked again next time
  }
}

}  // namespace

HubCache::HubCache(fs::path root, const std::string& repository)
    : root_(std::move(root)), model_(root_ / ("models--" + replace_all(repository, "/", "--"))) {}

fs::path HubCache::lock(const HubFile& file) const {
  return root_ / ".locks" / model_.filename() / (file.blob() + ".lock");
}

std::optional<std::string> HubCache::commit_of(const std::string& revision) const {
  const std::string commit(trim(bytes_if_there(model_ / "refs" / revision)));
  return is_hex_digest(commit, kSha1Digits) ? std::optional(commit) : std::nullopt;
}

std::optional<HubListing> HubCache::listing(const std::string& commit) const {
  return parse_cached_listing(bytes_if_there(model_ / "trees" / (commit + ".json")));
}

void HubCache::note_commit(const std::string& revision, const std::string& commit) const {
  write_if_possible(model_ / "refs" / revision, commit);
}

void HubCache::note_listing(const std::string& commit, const HubListing& listing) const {
  // A gated model's hashes are masked for those without access, and huggingface_hub trusts what it finds here.
  if (is_sound(listing)) write_if_possible(model_ / "trees" / (commit + ".json"), format_cached_listing(listing));
}

void HubCache::prepare() const {
  for (const fs::path& folder : {model_ / "blobs", model_ / "snapshots", root_ / ".locks" / model_.filename()}) {
    std::error_code error;
    fs::create_directories(folder, error);
    require(!error, "cannot make {}: {}; set HF_HUB_CACHE to a folder that you may write to", folder.string(),
            error.message());
  }
  // Backup programs skip a folder with this file.
  if (!fs::exists(root_ / "CACHEDIR.TAG"))
    write_if_possible(root_ / "CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55\n");
}

void HubCache::link(const HubFile& file, const fs::path& place) const {
  std::error_code error;
  fs::create_directories(place.parent_path());
  if (fs::equivalent(place, blob(file), error)) return;
  fs::remove(place);
  fs::create_symlink(blob(file).lexically_relative(place.parent_path()), place, error);
  // Where links cannot be made, a snapshot holds the files themselves.
  if (error && error != std::errc::file_exists) fs::rename(blob(file), place);
}

BlobLock::BlobLock(const fs::path& path, const std::string& what)
    : descriptor_(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0664)) {
  constexpr int kPollsInSilence = 40;
  const int cause = errno;
  require(descriptor_ >= 0, "cannot open {}: {}; set HF_HUB_CACHE to a folder that you may write to", path.string(),
          std::strerror(cause));
  fchmod(descriptor_, 0664);  // whatever the umask, so that a group can share a cache
  for (Index polls = 0; flock(descriptor_, LOCK_EX | LOCK_NB) != 0; ++polls) {
    if (errno != EWOULDBLOCK && errno != EINTR) return;
    if (polls == kPollsInSilence) log_line(fmt::format("waiting for another process to download {}", what));
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  }
  is_held_ = true;
}

BlobLock::~BlobLock() { close(descriptor_); }

}  // namespace spantrain::inline checkpoints
