#include "checkpoints/hub/download.h"

#include <fmt/format.h>
#include <openssl/evp.h>

#include <array>
#include <memory>
#include <random>
#include <span>
#include <utility>

#include "checkpoints/hub/progress.h"
#include "core/files.h"
#include "core/units.h"
#include "kernels/memory.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;

bool has_listed_hash(const fs::path& path, const HubFile& file) {
  constexpr std::size_t kPiece = std::size_t{16} << 20;
  const std::unique_ptr<EVP_MD_CTX, decltype(&EVP_MD_CTX_free)> hash(EVP_MD_CTX_new(), EVP_MD_CTX_free);
  ensure(hash && EVP_DigestInit_ex(hash.get(), file.sha256.empty() ? EVP_sha1() : EVP_sha256(), nullptr) == 1,
         "OpenSSL cannot compute the hash of {}", path.string());
  if (file.sha256.empty()) {
    const std::string git_header = fmt::format("blob {}", file.size);
    EVP_DigestUpdate(hash.get(), git_header.c_str(), git_header.size() + 1);
  }
  const MappedFile mapped(path);
  for (std::size_t at = 0; at < mapped.bytes().size(); at += kPiece) {
    const std::string_view piece = mapped.bytes().substr(at, kPiece);
    EVP_DigestUpdate(hash.get(), piece.data(), piece.size());
    mapped.release(piece);
  }
  std::array<unsigned char, EVP_MAX_MD_SIZE> digest{};
  unsigned size = 0;
  EVP_DigestFinal_ex(hash.get(), digest.data(), &size);
  return fmt::format("{:02x}", fmt::join(std::span(digest).first(size), "")) == file.blob();
}

// The bytes of a file that have arrived so far.
class PartialBlob {
 public:
  PartialBlob(const fs::path& path, Index whole_size) : path_(path), whole_size_(whole_size) {
    if (!fs::exists(path) || static_cast<Index>(fs::file_size(path)) > whole_size) write_file(path, "");
    size_ = static_cast<Index>(fs::file_size(path));
  }

  Index size() const { return size_; }

  void clear() {
    fs::resize_file(path_, 0);
    size_ = 0;
  }

  void fetch_rest(const FileRequest& request, DownloadProgress& progress) {
    if (size_ == whole_size_) return;
    GrowingFile file(path_);
    bool has_begun = false;
    request(size_, [&](const HttpResponse& response, std::string_view bytes) {
      if (!std::exchange(has_begun, true)) align_with(response);
      if (size_ + std::ssize(bytes) > whole_size_) start_again("the server sent more bytes than the file has");
      file.append(bytes);
      size_ += std::ssize(bytes);
      progress.show(size_);
    });
    if (size_ < whole_size_)
      throw HubUnreachable(fmt::format("the server sent only {} of {} bytes", size_, whole_size_));
    file.sync();
  }

 private:
  // A server may answer a request for a range with the whole file.
  void align_with(const HttpResponse& response) {
    if (response.status != 206) return clear();
    if (!response.header("content-range").starts_with(fmt::format("bytes {}-", size_)))
      start_again("the server sent another part of the file than was asked for");
  }

  [[noreturn]] void start_again(const std::string& cause) {
    clear();
    throw HubUnreachable(cause);
  }

  fs::path path_;
  Index whole_size_;
  Index size_ = 0;
};

void check_disk_space(const fs::path& folder, Index bytes, const std::string& what) {
  std::error_code unknown;
  const fs::space_info space = fs::space(folder, unknown);
  if (unknown || space.capacity == 0 || static_cast<std::uintmax_t>(bytes) <= space.available) return;
  throw Error("{} needs {} more, and {} has {} free; make room, or set HF_HUB_CACHE to a folder on another disk", what,
              format_bytes(bytes), folder.string(), format_bytes(static_cast<Index>(space.available)));
}

// A download that fails its check is tried once more, since the fault may lie in bytes that an earlier process left.
void download_checked(const HubFile& file, const fs::path& path, const std::string& what, const FileRequest& request) {
  PartialBlob partial(path, file.size);
  check_disk_space(path.parent_path(), file.size - partial.size(), what);
  for (int round = 0; round < 2; ++round) {
    DownloadProgress progress(what, partial.size(), file.size);
    with_retries([&] { partial.fetch_rest(request, progress); }, [&partial] { return partial.size(); });
    if (has_listed_hash(path, file)) return;
    partial.clear();
  }
  fs::remove(path);
  throw Error("{} came twice with another hash than the Hub lists, and was thrown away; check any proxy or mirror",
              what);
}

}  // namespace

void download_blob(const HubFile& file, const fs::path& blob, bool is_locked, const std::string& what,
                   const FileRequest& request) {
  std::random_device random;
  const fs::path partial =
      blob.string() + (is_locked ? "" : fmt::format(".{:08x}{:08x}", random(), random())) + ".incomplete";
  try {
    download_checked(file, partial, what, request);
  } catch (const std::exception&) {
    std::error_code ignored;
    if (!is_locked || fs::is_empty(partial, ignored)) fs::remove(partial, ignored);
    throw;
  }
  fs::rename(partial, blob);
}

}  // namespace spantrain::inline checkpoints
