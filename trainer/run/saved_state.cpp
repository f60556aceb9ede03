#include "trainer/run/saved_state.h"

#include <nlohmann/json.hpp>

namespace spantrain::inline run {

void store_state(const SavedState& state, Checkpoint& checkpoint) {
  const Cursor& cursor = state.cursor;
  checkpoint.recipe = recipe_text(state.recipe);
  checkpoint.step = cursor.step;
  checkpoint.stage = cursor.stage;
  checkpoint.samples = cursor.samples;
  nlohmann::json recent = nlohmann::json::array();
  for (const StepScore& score : cursor.recent)
    recent.push_back({score.loss, score.accuracy, score.searches, score.hits});
  const nlohmann::json object = {{"stage_steps", cursor.stage_steps},
                                 {"recent", recent},
                                 {"skips_in_a_row", cursor.skips_in_a_row},
                                 {"files", state.files}};
  checkpoint.trainer_state = object.dump(-1, ' ', false, nlohmann::json::error_handler_t::replace);
}

SavedState load_state(const Checkpoint& checkpoint) {
  const std::string path = checkpoint.model.path;
  SavedState state{
      parse_stored_recipe(checkpoint.recipe, path), {checkpoint.step, checkpoint.samples, checkpoint.stage, 0, {}}, {}};
  require(checkpoint.stage >= 0 && checkpoint.stage < std::ssize(state.recipe.stages), "{}: its recipe has no stage {}",
          path, checkpoint.stage);
  try {
    const nlohmann::json object = nlohmann::json::parse(checkpoint.trainer_state);
    state.cursor.stage_steps = object.at("stage_steps");
    state.cursor.skips_in_a_row = object.value("skips_in_a_row", Index{0});
    for (const nlohmann::json& score : object.at("recent")) {
      state.cursor.recent.push_back({score.at(0), score.at(1), score.at(2), score.at(3)});
    }
    state.files = object.at("files").get<Fingerprints>();
  } catch (const nlohmann::json::exception& error) {
    throw InputError("{}: cannot read the trainer's state: {}", path, error.what());
  }
  for (const Index count : {state.cursor.stage_steps, state.cursor.skips_in_a_row})
    require(count >= 0 && count <= checkpoint.step,
            "{}: the trainer's state does not fit its step, so the checkpoint is damaged; use another one", path);
  return state;
}

}  // namespace spantrain::inline run
