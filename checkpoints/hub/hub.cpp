#include "checkpoints/hub/hub.h"

#include <csignal>
#include <nlohmann/json.hpp>
#include <set>

#include "checkpoints/hub/cache.h"
#include "checkpoints/hub/client.h"
#include "checkpoints/hub/download.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/json_object.h"
#include "checkpoints/peft.h"
#include "checkpoints/safetensors.h"
#include "checkpoints/source_files.h"
#include "core/terminal.h"
#include "core/text.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;

// Training catches these signals so as to finish its step. A download has nothing to finish, and may take hours.
class DefaultSignalAction {
 public:
  explicit DefaultSignalAction(int signal) : signal_(signal) {
    sigaction(signal, nullptr, &before_);
    if (before_.sa_handler != SIG_IGN) std::signal(signal, SIG_DFL);
  }
  ~DefaultSignalAction() { sigaction(signal_, &before_, nullptr); }
  DefaultSignalAction(const DefaultSignalAction&) = delete;
  DefaultSignalAction& operator=(const DefaultSignalAction&) = delete;

 private:
  int signal_;
  struct sigaction before_ {};
};

bool has_size(const fs::path& path, Index size) {
  std::error_code absent;
  return static_cast<Index>(fs::file_size(path, absent)) == size && !absent;
}

// An export needs the model's own code where its config names that, and owes its users the licence.
bool is_passed_on(const std::string& path, const HubFile& file) {
  constexpr Index kLargest = 1 << 20;
  const std::string name = to_lower(path);
  return file.size <= kLargest && path.find('/') == std::string::npos && is_plain_path(path) &&
         (name.ends_with(".py") || name.starts_with("licen") || name.starts_with("notice"));
}

// Finds the commit and its list of files, then brings files into its snapshot.
class SnapshotFetcher {
 public:
  SnapshotFetcher(const HubEnvironment& environment, const HubName& name)
      : name_(name),
        is_offline_(environment.offline),
        client_(environment, name),
        cache_(environment.cache, name.repository) {}

  HubSnapshot fetch(HubFiles files) {
    try {
      find_commit();
      find_listing();
      fetch_settings(files);
      if (files == HubFiles::model) fetch_model();
    } catch (const HubUnreachable& error) {
      explain_absence(error);
    }
    // Only now, so that a ref never names a snapshot that is not there.
    if (!name_.is_pinned()) cache_.note_commit(name_.revision, commit_);
    return {folder(), {name_.repository, commit_}};
  }

 private:
  fs::path folder() const { return cache_.snapshot(commit_); }
  bool has(const std::string& path) const { return listing_ ? listing_->contains(path) : fs::exists(folder() / path); }

  // With something in the cache to fall back on, one attempt is enough.
  void ask_or_fall_back(bool is_cached, const std::function<void()>& ask) {
    if (!is_cached) return with_retries(ask);
    try {
      if (!outage_) ask();
    } catch (const HubUnreachable& error) {
      outage_ = error;
      if (!is_offline_) log_line(fmt::format("warning: {}; using the cached copy of {}", error.what(), name_.text()));
    }
  }

  void find_commit() {
    commit_ = name_.is_pinned() ? name_.revision : cache_.commit_of(name_.revision).value_or("");
    if (!name_.is_pinned()) ask_or_fall_back(!commit_.empty(), [this] { commit_ = client_.commit(); });
  }

  // Not every version or function of huggingface_hub leaves a listing in the cache.
  void find_listing() {
    listing_ = cache_.listing(commit_);
    if (listing_) return;
    ask_or_fall_back(fs::exists(folder()), [this] { listing_ = client_.listing(commit_); });
  }

  void fetch_settings(HubFiles files) {
    const char* config = has(kAdapterConfigFile) && !has(kConfigFile) ? kAdapterConfigFile : kConfigFile;
    const char* essential = files == HubFiles::tokenizer ? kTokenizerFile : config;
    wanted_ = essential;
    if (!listing_ && !has(essential)) throw HubUnreachable(outage_.value());
    require(has(essential), "{} has no {}, so it is not a {} in transformers' format", name_.text(), essential,
            files == HubFiles::tokenizer ? "tokenizer" : "model");
    fetch_file(essential);
    if (listing_) cache_.note_listing(commit_, *listing_);
    std::vector<std::string> paths(std::begin(kCompanionFiles), std::end(kCompanionFiles));
    if (files != HubFiles::tokenizer)
      paths.insert(paths.end(), {kTokenizerFile, kExportNotes, kAdapterConfigFile, "hf_quant_config.json"});
    for (const std::string& path : paths) {
      if (has(path)) fetch_file(path);
    }
  }

  void fetch_model() {
    wanted_ = kWeightsFile;
    const bool has_weights = has(kWeightsFile) || has(kShardIndex);
    if (has(kAdapterConfigFile)) {
      fetch_file(kAdapterWeightsFile);
      if (!has_weights) return;  // they are its base model's
    }
    if (!listing_ && !has_weights) throw HubUnreachable(outage_.value());
    require(has_weights, "{} has neither {} nor {}; weights in other formats are never read", name_.text(),
            kWeightsFile, kShardIndex);
    for (const std::string& path : weight_files()) fetch_file(path);
    for (const auto& [path, file] : listing_.value_or(HubListing())) {
      if (is_passed_on(path, file)) fetch_if_reachable(path);
    }
  }

  std::set<std::string> weight_files() {
    if (has(kWeightsFile)) return {kWeightsFile};
    fetch_file(kShardIndex);
    const fs::path index = folder() / kShardIndex;
    std::set<std::string> shards;
    // Reading the weights reports what else may be wrong with the index.
    for (const auto& shard :
         parse_json_object(read_text(index), index.string()).value("weight_map", nlohmann::json())) {
      if (shard.is_string()) shards.insert(shard.get<std::string>());
    }
    return shards;
  }

  void fetch_if_reachable(const std::string& path) {
    try {
      fetch_file(path);
    } catch (const HubUnreachable& error) {
      outage_ = error;
      log_line(fmt::format("warning: {} of {} is not in the cache, so an export will lack it", path, name_.text()));
    }
  }

  // Every name and hash that comes from the server is checked here, before it becomes part of a path.
  void fetch_file(const std::string& path) {
    wanted_ = path;
    require(is_plain_path(path) && path.find('\0') == std::string::npos,
            "{} names the file '{}', which is hidden or outside the model", name_.text(), printable_line(path));
    if (!listing_ && !has(path)) throw HubUnreachable(outage_.value());
    if (!listing_) return;
    require(has(path), "{} needs the file {}, and does not have it in this revision; try another revision",
            name_.text(), path);
    const HubFile& file = listing_->at(path);
    if (has_size(folder() / path, file.size)) return;
    require(file.has_valid_hash() && file.size >= 0,
            "{}: the Hub gives no valid hash and size for {}. If the model is gated, accept its terms and set HF_TOKEN",
            name_.text(), path);
    if (is_offline_ && !outage_) outage_.emplace("HF_HUB_OFFLINE is set", false);
    if (outage_ && !has_size(cache_.blob(file), file.size)) throw HubUnreachable(*outage_);
    download(path, file);
  }

  void download(const std::string& path, const HubFile& file) const {
    const std::string what = fmt::format("{}/{}", name_.repository, path);
    cache_.prepare();
    const BlobLock lock(cache_.lock(file), what);
    if (has_size(folder() / path, file.size)) return;
    if (!has_size(cache_.blob(file), file.size)) {
      download_blob(file, cache_.blob(file), lock.is_held(), what, [&](Index first_byte, const BodyReceiver& receive) {
        client_.read_file(commit_, path, first_byte, receive);
      });
    }
    cache_.link(file, folder() / path);
  }

  [[noreturn]] void explain_absence(const HubUnreachable& error) const {
    const std::string absence = fmt::format("{}{} is not in the cache {}", wanted_.empty() ? "" : wanted_ + " of ",
                                            name_.text(), cache_.root().string());
    require(!is_offline_, "{}, and HF_HUB_OFFLINE is set; unset it, or download the model where there is a network",
            absence);
    throw Error("{}, and could not be downloaded: {}. Run the command again to continue the download", absence,
                error.what());
  }

  HubName name_;
  bool is_offline_;
  HubClient client_;
  HubCache cache_;
  std::string commit_;
  std::optional<HubListing> listing_;     // empty only in an outage: the snapshot is then taken as it is
  std::optional<HubUnreachable> outage_;  // why we have stopped asking the Hub
  std::string wanted_;                    // the file that is being looked for
};

}  // namespace

HubSnapshot fetch_from_hub(const HubName& name, HubFiles files) {
  const DefaultSignalAction on_interrupt(SIGINT);
  const DefaultSignalAction on_termination(SIGTERM);
  return SnapshotFetcher(read_hub_environment(), name).fetch(files);
}

bool is_in_hub_cache(const HubName& name) {
  const HubCache cache(read_hub_environment().cache, name.repository);
  const std::optional<std::string> commit = name.is_pinned() ? name.revision : cache.commit_of(name.revision);
  std::error_code absent;
  return commit && fs::exists(cache.snapshot(*commit) / kConfigFile, absent);
}

fs::path local_path(const fs::path& path, HubFiles files) {
  return is_hub_name(path) ? fetch_from_hub(parse_hub_name(path), files).folder : path;
}

}  // namespace spantrain::inline checkpoints
