// One model's part of huggingface_hub's cache:
//
//   models--OWNER--NAME/blobs/HASH              the bytes of a file
//                       snapshots/COMMIT/PATH   a link to them
//                       refs/REVISION           the commit that a branch or a tag last stood for
//                       trees/COMMIT.json       the files of that commit
//   .locks/models--OWNER--NAME/HASH.lock        held with flock() by whoever downloads that blob
#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "checkpoints/hub/listing.h"

namespace spantrain::inline checkpoints {

class HubCache {
 public:
  HubCache(std::filesystem::path root, const std::string& repository);

  const std::filesystem::path& root() const { return root_; }
  std::filesystem::path snapshot(const std::string& commit) const { return model_ / "snapshots" / commit; }
  std::filesystem::path blob(const HubFile& file) const { return model_ / "blobs" / file.blob(); }
  std::filesystem::path lock(const HubFile& file) const;

  std::optional<std::string> commit_of(const std::string& revision) const;
  std::optional<HubListing> listing(const std::string& commit) const;
  // These two do nothing in a cache that is read-only.
  void note_commit(const std::string& revision, const std::string& commit) const;
  void note_listing(const std::string& commit, const HubListing& listing) const;

  // Makes the folders that a download needs.
  void prepare() const;
  // Puts a blob into a snapshot.
  void link(const HubFile& file, const std::filesystem::path& place) const;

 private:
  std::filesystem::path root_;
  std::filesystem::path model_;
};

// The lock on one blob. The constructor waits until no other process holds it. The system releases it when a process
// dies.
class BlobLock {
 public:
  BlobLock(const std::filesystem::path& path, const std::string& what);
  ~BlobLock();
  BlobLock(const BlobLock&) = delete;
  BlobLock& operator=(const BlobLock&) = delete;

  // False on a file system without locks.
  bool is_held() const { return is_held_; }

 private:
  int descriptor_;
  bool is_held_ = false;
};

}  // namespace spantrain::inline checkpoints
