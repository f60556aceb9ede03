#include "trainer/run/run_folder.h"

#include <nlohmann/json.hpp>

#include "config/node.h"
#include "core/files.h"
#include "distributed/ranks.h"
#include "trainer/report/run_record.h"
#include "trainer/run/log_lines.h"
#include "trainer/run/set_aside.h"

namespace spantrain::inline run {
namespace {

namespace fs = std::filesystem;

// What a run writes over, beside recipe.yaml and metrics.jsonl, which tell that a folder holds a run.
constexpr const char* kResultFiles[] = {"report.html", kEvaluationsFile,   kValidationsFile,    "before.json",
                                        kBranchFile,   "eval/scores.json", "export/config.json"};

constexpr Index kBranchVersion = 1;

// Whether recipe_text() of any release wrote this text. A comment or a different layout means that the user wrote it.
bool is_resolved_recipe(const std::string& text) {
  try {
    return block_text(parse_yaml(text, "recipe.yaml")) == text;
  } catch (const InputError&) {
    return false;
  }
}

// Keeps the user's recipe.yaml before the resolved recipe overwrites it. A requeued job may supply the same file each
// time.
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
  check_names();
  for (const char* part : {"", "checkpoints"}) check_output_folder(path_ / part, {});
  lock_.emplace(path_);
  checkpoints_ = list_checkpoints(path_);
}

void RunFolder::check_names() const {
  std::error_code ignored;
  const fs::path checkpoints = path_ / "checkpoints";
  require(!fs::is_symlink(checkpoints, ignored) || fs::exists(checkpoints, ignored),
          "{} is a link to {}, which is not there; mount or restore it", checkpoints.string(),
          fs::read_symlink(checkpoints, ignored).string());
  for (const char* name : kResultFiles) {
    require(held_run_ || !fs::is_regular_file(path_ / name, ignored),
            "{} holds no run, but a new one would overwrite its {}; move that away, or choose another --out",
            path_.string(), name);
  }
  // Opening a pipe waits for its other end.
  for (const char* name :
       {"recipe.yaml", kMetricsFile, kEvaluationsFile, kValidationsFile, "report.html", "before.json"})
    require(!fs::is_fifo(path_ / name, ignored), "{} is a pipe, and must be a file; remove it",
            (path_ / name).string());
}

void RunFolder::check_no_lost_checkpoints() const {
  require(!held_run_ || !results().exist() || !checkpoints_.empty(),
          "{} holds a finished run whose checkpoints are gone. Restore {}, or choose another --out to "
          "start again",
          path_.string(), (path_ / "checkpoints").string());
}

bool RunFolder::holds(const fs::path& checkpoint) const {
  std::error_code absent;
  return fs::equivalent(fs::canonical(checkpoint).parent_path(), path_ / "checkpoints", absent);
}

bool RunFolder::holds_run() const {
  std::error_code ignored;
  return fs::exists(path_ / "recipe.yaml", ignored) || fs::exists(path_ / "metrics.jsonl", ignored) ||
         !list_checkpoints(path_).empty();
}

void RunFolder::check_owner(const fs::path& checkpoint, const std::string& its_recipe) const {
  if (list_checkpoints(path_).empty()) return;
  require(holds(checkpoint) || (fs::exists(path_ / "recipe.yaml") && read_bytes(path_ / "recipe.yaml") == its_recipe),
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
  for (const char* part : {"", "checkpoints", "export", "eval", "base", "tensorboard", ".current"})
    remove_partials(path_ / part);
  keep_users_recipe(path_);
  if (fs::is_symlink(path_ / "recipe.yaml", error))
    fs::remove(path_ / "recipe.yaml");  // or its target would be written
  write_file(path_ / "recipe.yaml", recipe);
}

void RunFolder::record_branch(const fs::path& checkpoint, Index step) const {
  const nlohmann::json fields = {
      {"version", kBranchVersion}, {"checkpoint", fs::weakly_canonical(checkpoint).string()}, {"step", step}};
  write_file(path_ / kBranchFile, fields.dump(2, ' ', false, nlohmann::json::error_handler_t::replace) + "\n");
}

// The checkpoints go last, so that the next job does all this again if this one is killed half-way.
void RunFolder::go_back_to(Index step, Start start) const {
  std::vector<fs::path> later = list_checkpoints(path_);
  const Index last_kept = start == Start::afresh ? -1 : step;
  if (start == Start::afresh) fs::remove(path_ / kBranchFile);  // of a branch that was killed before it saved
  if (start != Start::afresh)
    std::erase_if(later, [&](const fs::path& checkpoint) { return checkpoint <= checkpoint_path(path_, step); });

  const FinalResults ended = results();
  const bool are_results_stale =
      ended.exist() && (start == Start::foreign || (ended.step() ? ended.step() != last_kept
                                                                 : last_logged_step(path_ / kMetricsFile) > last_kept));
  // After a kill, the steps since the newest checkpoint are simply done again.
  if (start == Start::newest && later.empty() && !are_results_stale) return;

  if (are_results_stale || !later.empty()) ended.retire_all();
  ended.retire_evaluations_after(step);
  for (const char* log : {kMetricsFile, kEvaluationsFile, kValidationsFile}) {
    if (last_logged_step(path_ / log) > step) copy_aside(path_ / log, fmt::format("{} with its later steps", log));
  }
  // Unless the user has named the checkpoint, the only later ones are those that could not be read.
  const bool is_named = start == Start::rewind || start == Start::foreign;
  for (const fs::path& checkpoint : later)
    set_aside(checkpoint, "a checkpoint of a later step", is_named ? "superseded" : "damaged");
}

}  // namespace spantrain::inline run
