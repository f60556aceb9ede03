#include "trainer/training/inputs.h"

#include <algorithm>

#include "data/training_data.h"
#include "trainer/open_model.h"

namespace spantrain {
namespace {

StoredModel starting_model(const Recipe& recipe) {
  if (!recipe.model_from.empty()) {
    StoredModel start = read_model(recipe.model_from);
    check_weights(start);
    return start;
  }
  StoredModel start;
  start.config = recipe.model;
  start.extras.source_config = recipe.model_json;
  return start;
}

Tokenizer checked_tokenizer(const StoredModel& start) {
  require(!start.extras.tokenizer.empty(), "model.from: {} has no tokenizer.json; name one with the key 'tokenizer'",
          start.path.string());
  Tokenizer tokenizer(start.extras.tokenizer, start.path.string());
  require(tokenizer.vocab_size() <= start.config.vocab_size,
          "the tokenizer has {} ids, more than the model's vocab_size of {}", tokenizer.vocab_size(),
          start.config.vocab_size);
  return tokenizer;
}

std::shared_ptr<const SampleSource> open_stage(TrainingData& data, const Recipe& recipe, Index number) {
  const Stage& stage = recipe.stages[number];
  const char* key = "data";
  try {
    std::shared_ptr<const SampleSource> source = data.open(stage.data);
    key = stage.min_length < stage.length ? "min_length" : "length";
    source->check_length(stage.min_length);
    return source;
  } catch (const InputError& error) {
    throw InputError("stages.{}.{}: {}", number, key, error.what());
  }
}

Evaluation open_evaluation(const Recipe& recipe, const EvalRecipe& eval, const Tokenizer& tokenizer) {
  EvalGrid grid{eval.tasks, eval.lengths, eval.depths, eval.samples, eval.seed, last_stage(recipe).data};
  if (!eval.haystack.empty()) grid.data.haystack = eval.haystack;
  const auto trains_on_it = [&grid](const Stage& stage) { return stage.data.haystack == grid.data.haystack; };
  grid.prose = std::ranges::any_of(recipe.stages, trains_on_it) ? ProsePart::held_out : ProsePart::whole;
  try {
    return {grid, tokenizer};
  } catch (const InputError& error) {
    throw InputError("eval: {}", error.what());
  }
}

}  // namespace

StoredModel with_tokenizer(const Recipe& recipe, StoredModel start) {
  if (!recipe.tokenizer.empty()) {
    start.extras.tokenizer = Tokenizer::from_file(recipe.tokenizer).json();
  } else if (recipe.model_from.empty()) {
    start.extras.tokenizer = train_tokenizer(recipe.stages.front().data, start.config.vocab_size).json();
  }
  return start;
}

Inputs open_inputs(const Recipe& recipe) {
  return open_inputs(recipe, with_tokenizer(recipe, starting_model(recipe)), 0);
}

Inputs open_inputs(const Recipe& recipe, StoredModel start, Index first_stage) {
  const Tokenizer tokenizer = checked_tokenizer(start);
  TrainingData data(tokenizer, start.config.end_tokens.front(), recipe.seed);
  Inputs inputs{std::move(start), tokenizer, {}, {}};
  for (Index stage = 0; stage < std::ssize(recipe.stages); ++stage) {
    const bool has_steps = stage >= first_stage && recipe.stages[stage].steps > 0;
    inputs.sources.push_back(has_steps ? open_stage(data, recipe, stage) : nullptr);
  }
  if (recipe.eval) inputs.evaluation = open_evaluation(recipe, *recipe.eval, tokenizer);
  return inputs;
}

std::vector<std::string> recipe_warnings(const Recipe& recipe) {
  std::vector<std::string> warnings;
  std::vector<SpanSettings> reported;
  for (Index number = 0; number < std::ssize(recipe.stages); ++number) {
    const Stage& stage = recipe.stages[number];
    const AttentionSettings& attention = stage.attention.settings;
    if (attention.kind == AttentionKind::dense || std::ranges::count(reported, attention.spans) > 0) continue;
    Index length = stage.length;
    if (recipe.eval && &stage == &last_stage(recipe)) length = std::max(length, std::ranges::max(recipe.eval->lengths));
    const auto hole = SpanGeometry(attention.spans).first_hole(length);
    if (!hole) continue;
    reported.push_back(attention.spans);
    warnings.push_back(
        fmt::format("warning: {}: some keys are unreachable, first key {} from position {}. Every key is reachable if "
                    "backward_factor >= 1 / search_exponent and search_exponent + span_exponent >= 1.",
                    stage_label(recipe, number), hole->key, hole->position));
  }
  return warnings;
}

}  // namespace spantrain
