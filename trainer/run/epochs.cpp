#include "trainer/run/epochs.h"

#include <algorithm>
#include <utility>

#include "inference/read_model.h"
#include "trainer/run/inputs.h"

namespace spantrain::inline run {
namespace {

TrainingData data_for_counting(const Recipe& recipe) {
  const StoredModel start = with_tokenizer(recipe, outline_of_model(recipe));
  require(!start.extras.tokenizer.empty(), "'epochs' cannot be counted without the model's tokenizer; give 'steps'");
  return {tokenizer_of(start, recipe.data.version), start.config.end_tokens.front(), recipe.seed};
}

}  // namespace

void turn_epochs_into_steps(Recipe& recipe, const Recipe* resumed) {
  if (std::ranges::none_of(recipe.stages, [](const Stage& stage) { return stage.epochs > 0; })) return;
  std::optional<TrainingData> data;
  try {
    data = data_for_counting(recipe);
  } catch (const InputError&) {
    if (resumed == nullptr || resumed->stages.size() < recipe.stages.size()) throw;
  }
  for (std::size_t number = 0; number < recipe.stages.size(); ++number) {
    Stage& stage = recipe.stages[number];
    const double epochs = std::exchange(stage.epochs, 0);
    if (epochs == 0) continue;
    if (data) {
      const double samples = epochs * data->open(stage.data, stage.length)->samples_per_epoch();
      stage.steps = whole_steps(samples / static_cast<double>(stage.batch));
    } else if (resumed != nullptr) {
      stage.steps = resumed->stages[number].steps;
    }
  }
}

}  // namespace spantrain::inline run
