#include "checkpoints/source_files.h"

#include <unistd.h>

#include <algorithm>
#include <set>

#include "checkpoints/hugging_face.h"
#include "checkpoints/peft.h"
#include "checkpoints/safetensors.h"
#include "core/files.h"
#include "core/paths.h"
#include "core/terminal.h"
#include "core/text.h"

namespace spantrain::inline checkpoints {
namespace {

namespace fs = std::filesystem;

// Every checkpoint holds the small files, and must itself stay small.
constexpr std::uintmax_t kSmallFileBytes = 1 << 20;
constexpr std::uintmax_t kAllSmallFilesBytes = 8 << 20;

constexpr Index kLargestSettingsFile = Index{16} << 20;
constexpr Index kLargestTokenizer = Index{256} << 20;

std::string read_model_file(const fs::path& path, LineEnds line_ends, Index most_bytes = kLargestSettingsFile) {
  check_model_file(path);
  return read_text(path, line_ends, most_bytes);
}

// A folder's files go into checkpoints and exports, which get passed on. So a link in it must not fetch just any file
// of this machine: only one that lies in the folder, or beside its real config or weights, as in a cache of links.
class LinkGuard {
 public:
  explicit LinkGuard(const fs::path& folder) : folder_(fs::canonical(folder)) {
    for (const char* anchor : {kConfigFile, is_there(folder / kWeightsFile) ? kWeightsFile : kShardIndex}) {
      std::error_code absent;
      if (fs::is_regular_file(folder / anchor, absent)) homes_.insert(fs::canonical(folder / anchor).parent_path());
    }
    const fs::path repository = folder_.parent_path().parent_path();
    if (repository.filename().string().starts_with("models--"))
      homes_.insert({repository / "blobs", repository.parent_path() / "blobs"});
  }

  // Whether the file may be read; warns once if not. A companion file may also link to a file of the same name
  // elsewhere, such as another model's.
  bool allows(const std::string& name, bool is_companion) const {
    std::error_code broken;
    const fs::path target = fs::canonical(folder_ / name, broken);
    if (broken || (is_companion && target.filename() == name)) return true;
    const auto holds = [&target](const fs::path& home) { return *target.lexically_relative(home).begin() != ".."; };
    if (holds(folder_) || std::ranges::any_of(homes_, holds)) return true;
    static std::set<fs::path> reported;
    if (reported.insert(folder_ / name).second) {
      log_line(fmt::format("warning: {} is left out, as it is a link to {}, outside the model; copy it in to keep it",
                           (folder_ / name).string(), target.string()));
    }
    return false;
  }

 private:
  fs::path folder_;
  std::set<fs::path> homes_;
};

// Whether the file holds weights, an optimizer's state, or one of the other pickles of a trainer's checkpoint.
bool belongs_to_weights(const fs::path& path) {
  static const std::set<fs::path> extensions = {".safetensors", ".pt",   ".pth", ".ckpt", ".distcp", ".gguf",  ".nemo",
                                                ".msgpack",     ".onnx", ".h5",  ".bin",  ".pkl",    ".pickle"};
  const std::string name = path.filename().string();
  return extensions.contains(path.extension()) || name.ends_with(".index.json") || name == kAdapterConfigFile ||
         name == "trainer_state.json";
}

bool stands_apart(const fs::path& folder) {
  std::error_code unreadable;
  return folder.filename() == "__pycache__" || fs::exists(folder / kConfigFile, unreadable) ||
         fs::exists(folder / "recipe.yaml", unreadable);
}

bool is_readable_file(const fs::path& path) {
  std::error_code unreadable;
  return fs::is_regular_file(path, unreadable) && access(path.c_str(), R_OK) == 0;
}

std::set<std::string> list_other_files(const fs::path& folder) {
  std::set<std::string> names;
  for (auto entry = fs::recursive_directory_iterator(folder, fs::directory_options::skip_permission_denied);
       entry != fs::end(entry); ++entry) {
    const fs::path& path = entry->path();
    if (!is_plain_path(path.filename()) || stands_apart(path)) {
      entry.disable_recursion_pending();
    } else if (is_readable_file(path) && !belongs_to_weights(path)) {
      names.insert(path.lexically_relative(folder));
    }
  }
  for (const char* own : {kConfigFile, kTokenizerFile, kExportNotes}) names.erase(own);
  for (const char* companion : kCompanionFiles) names.erase(companion);
  return names;
}

}  // namespace

bool is_there(const fs::path& path) { return fs::exists(fs::symlink_status(path)); }

bool is_plain_path(const fs::path& name) {
  return name.has_filename() && name.is_relative() &&
         std::none_of(name.begin(), name.end(), [](const fs::path& part) { return part.string().starts_with('.'); });
}

ModelExtras read_source_files(const fs::path& folder) {
  ModelExtras extras;
  extras.source_config = read_model_file(folder / kConfigFile, LineEnds::unify);
  extras.source_folder = fs::canonical(folder);
  read_tokenizer_files(folder, extras);
  const LinkGuard links(folder);
  std::uintmax_t room = kAllSmallFilesBytes;
  for (const std::string& name : list_other_files(extras.source_folder)) {
    if (!links.allows(name, false)) continue;
    const std::uintmax_t size = fs::file_size(folder / name);
    if (size > std::min(kSmallFileBytes, room)) {
      extras.large_files.push_back(name);
    } else {
      extras.files[name] = read_bytes(folder / name);
      room -= size;
    }
  }
  return extras;
}

void read_tokenizer_files(const fs::path& folder, ModelExtras& extras) {
  if (is_there(folder / kTokenizerFile))
    extras.tokenizer = read_model_file(folder / kTokenizerFile, LineEnds::keep, kLargestTokenizer);
  const LinkGuard links(folder);
  for (const char* name : kCompanionFiles) {
    if (is_there(folder / name) && links.allows(name, true))
      extras.files[name] = read_model_file(folder / name, LineEnds::keep);
  }
}

std::vector<std::string> available_large_files(const ModelExtras& extras) {
  const fs::path config = extras.source_folder / kConfigFile;
  const bool same_model =
      !extras.large_files.empty() && is_readable_file(config) && read_text(config) == extras.source_config;
  std::vector<std::string> available;
  for (const std::string& name : extras.large_files) {
    if (same_model && is_readable_file(extras.source_folder / name) &&
        LinkGuard(extras.source_folder).allows(name, false)) {
      available.push_back(name);
    } else {
      log_line(fmt::format("warning: the export lacks {}, which was too large for a checkpoint and is no longer in {}",
                           name, extras.source_folder.string()));
    }
  }
  return available;
}

}  // namespace spantrain::inline checkpoints
