#include "trainer/run/run_folder.h"

#include "checkpoints/run_folder.h"
#include "config/node.h"
#include "core/files.h"
#include "distributed/ranks.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;

constexpr const char* kMarks = ".current";

// As recipe_text() lays it out, whichever keys its release had. A comment or an edited layout is a person's.
bool is_resolved_recipe(const std::string& text) {
  try {
    return block_text(parse_yaml(text, "recipe.yaml")) == text;
  } catch (const InputError&) {
    return false;
  }
}

// The resolved recipe is about to take its place. A job that is queued again may bring the same one each time.
void keep_users_recipe(const fs::path& folder) {
  if (!fs::is_regular_file(folder / "recipe.yaml")) return;
  const std::string text = read_bytes(folder / "recipe.yaml");
  if (is_resolved_recipe(text)) return;
  fs::path copy = folder / "recipe.original.yaml";
  for (Index number = 2; fs::exists(copy) && read_bytes(copy) != text; ++number)
    copy = folder / fmt::format("recipe.original-{}.yaml", number);
  write_file(copy, text);
  tell(fmt::format("{} becomes the resolved recipe; yours is kept as {}", (folder / "recipe.yaml").string(),
                   copy.string()));
}

}  // namespace

void RunFolder::reserve(bool resume) {
  std::error_code ignored;
  require(!fs::exists(path_, ignored) || fs::is_directory(path_, ignored), "--out {}: this is not a folder",
          path_.string());
  held_run_ = holds_run();
  require(resume || !held_run_, "{} holds a run already; add --resume to go on with it, or choose another --out",
          path_.string());
  for (const char* part : {"", "checkpoints"}) check_output_folder(path_ / part, {});
  lock_.emplace(path_);
  checkpoints_ = list_checkpoints(path_);
}

bool RunFolder::holds_run() const {
  std::error_code ignored;
  return fs::exists(path_ / "recipe.yaml", ignored) || fs::exists(path_ / "metrics.jsonl", ignored) ||
         !list_checkpoints(path_).empty();
}

void RunFolder::check_owner(const fs::path& checkpoint, const std::string& its_recipe) const {
  if (list_checkpoints(path_).empty()) return;
  const bool lies_here = fs::equivalent(fs::canonical(checkpoint).parent_path(), path_ / "checkpoints");
  require(lies_here || (fs::exists(path_ / "recipe.yaml") && read_bytes(path_ / "recipe.yaml") == its_recipe),
          "{} holds another run than that of {}; give --resume alone to go on with it, or choose another --out",
          path_.string(), checkpoint.string());
}

void RunFolder::claim(const std::string& recipe) {
  std::error_code error;
  fs::create_directories(path_, error);
  require(!error, "cannot make the folder {}: {}", path_.string(), error.message());
  lock_.value().take();
  require(holds_run() == held_run_ && list_checkpoints(path_) == checkpoints_,
          "another job has written in {} while this one was starting; try again", path_.string());
  for (const char* part : {"", "checkpoints", "export", "eval", "base", "tensorboard", kMarks})
    remove_partials(path_ / part);
  keep_users_recipe(path_);
  if (fs::is_symlink(path_ / "recipe.yaml", error))
    fs::remove(path_ / "recipe.yaml");  // or its target would be written
  write_file(path_ / "recipe.yaml", recipe);
}

void RunFolder::set_aside_checkpoints_after(Index step, std::string_view why) const {
  for (const fs::path& checkpoint : list_checkpoints(path_)) {
    if (checkpoint <= checkpoint_path(path_, step)) continue;
    const std::string new_name = fmt::format("{}.{}", checkpoint.string(), why);
    fs::rename(checkpoint, new_name);
    tell(fmt::format("a checkpoint of a later step is kept as {}", new_name));
  }
}

void RunFolder::keep_checkpoints(Index step, Index keep, std::optional<Index> best) const {
  link_best(best);
  prune_checkpoints(path_, step, keep, best);
}

// The link is relative, so that the folder can move. A file of the user's under its name stays.
void RunFolder::link_best(std::optional<Index> step) const {
  const fs::path link = path_ / kBestCheckpoint;
  const fs::path wanted = step ? checkpoint_path({}, *step) : fs::path();
  std::error_code error;
  if (fs::read_symlink(link, error) == wanted) return;
  if (fs::is_symlink(link, error)) fs::remove(link, error);
  if (!step) return;
  fs::create_symlink(wanted, link, error);
  if (error)
    tell(fmt::format("warning: the best checkpoint is {}, but {} cannot link to it: {}", wanted.string(), link.string(),
                     error.message()));
}

bool RunFolder::is_current(const std::string& result, const std::string& settings) const {
  const fs::path mark = path_ / kMarks / result;
  return fs::exists(mark) && read_bytes(mark) == settings;
}

void RunFolder::mark_current(const std::string& result, const std::string& settings) const {
  write_file(path_ / kMarks / result, settings);
}

void RunFolder::clear_marks() const { fs::remove_all(path_ / kMarks); }

}  // namespace spantrain
