#include "trainer/run/starting_state.h"

#include <utility>

#include "checkpoints/hub/name.h"
#include "config/shipped.h"
#include "core/random.h"
#include "core/terminal.h"
#include "distributed/ranks.h"
#include "trainer/run/load_recipe.h"

namespace spantrain::inline run {
namespace {

// Among a run's fingerprints: "NAME DIGEST" of the shipped recipe that it follows, or empty for a user's own. Runs of
// the first release lack it.
constexpr const char* kShippedRecipe = "the shipped recipe";

std::string shipped_fingerprint(const std::filesystem::path& file, const Node& root) {
  return is_shipped(file) ? fmt::format("{} {:016x}", file.stem().string(), Random(0, flow_text(root)).bits()) : "";
}

SavedState state_with(const Node& root, std::span<const std::string> sets, const SavedState* saved,
                      bool is_branch = false) {
  SavedState state{resolve_recipe(root, sets, saved != nullptr ? &saved->recipe : nullptr), {}, {}};
  state.files = fingerprint_files(state.recipe);
  if (saved == nullptr) return state;
  const Cursor& cursor = state.cursor = saved->cursor;
  const RecipeVersion before{saved->recipe, saved->files};
  const RecipeVersion now{state.recipe, state.files};
  if (!is_branch) {
    check_changes(before, now, cursor.stage, cursor.stage_steps);
    return state;
  }
  const std::vector<std::string> changes = check_branch(before, now, cursor.stage, cursor.stage_steps);
  for (const std::string& change : changes) tell("this branch changes " + printable_line(change));
  if (!changes.empty() && !next_stage(state.recipe, cursor))
    tell("warning: the recipe has no step after this checkpoint; raise its stage's steps, or add a stage");
  return state;
}

// For a run without that fingerprint, compares the stages. `sets` is applied to both recipes, so overrides do not count
// as differences.
bool began_with(const Node& shipped, const Node& stored, std::span<const std::string> sets, const SavedState& saved) {
  std::optional<SavedState> own;
  try {
    own = state_with(stored, sets, &saved);
    const SavedState present = state_with(shipped, sets, &saved);
    return has_same_stages({own->recipe, own->files}, {present.recipe, present.files});
  } catch (const Error&) {
    return !own;  // the stored recipe can take its place only if that one works
  }
}

// A run remembers the fingerprint of the model that it began with. Returns whether model.from still has it.
bool keep_first_fingerprint(const SavedState& saved, SavedState& state) {
  const auto first = saved.files.find(saved.recipe.model_from);
  if (first == saved.files.end()) return is_hub_name(state.recipe.model_from);
  return std::exchange(state.files[state.recipe.model_from], first->second) == first->second;
}

}  // namespace

StartingState starting_state(const std::string& path_or_name, std::span<const std::string> sets,
                             const std::optional<Checkpoint>& checkpoint, bool is_branch) {
  const std::filesystem::path file = find_recipe(path_or_name);
  Node root = read_yaml(file);
  std::string shipped = shipped_fingerprint(file, root);
  const std::optional<SavedState> saved = checkpoint ? std::optional(load_state(*checkpoint)) : std::nullopt;
  if (saved && !shipped.empty()) {
    const Node stored = parse_yaml(checkpoint->recipe, checkpoint->model.path.string());
    const std::string name = file.stem().string() + " ";
    const auto first = saved->files.find(kShippedRecipe);
    const bool has_changed = first == saved->files.end() ? !began_with(root, stored, sets, *saved)
                                                         : first->second.starts_with(name) && first->second != shipped;
    if (has_changed) {
      tell(fmt::format("the shipped recipe {}is not what this run began with; going on with the run's own", name));
      root = stored;
      shipped = name;  // no digest, so that later jobs decide the same
    }
  }
  SavedState state = state_with(root, sets, saved ? &*saved : nullptr, is_branch);
  state.files[kShippedRecipe] = shipped;
  const bool has_starting_model = !saved || keep_first_fingerprint(*saved, state);
  return {std::move(state), has_starting_model};
}

}  // namespace spantrain::inline run
