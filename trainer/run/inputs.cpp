#include "trainer/run/inputs.h"

#include <algorithm>

#include "checkpoints/hub/hub.h"
#include "checkpoints/hugging_face.h"
#include "core/text.h"
#include "data/prompt_template.h"
#include "inference/model_source.h"
#include "trainer/run/row_notes.h"

namespace spantrain::inline run {
namespace {

StoredModel starting_model(const Recipe& recipe) {
  if (!recipe.model_from.empty()) {
    require(recipe.model_json.empty(), "{}", explain_absent_model(recipe));
    StoredModel start = read_model(recipe.model_from);
    check_weights(start);
    return start;
  }
  StoredModel start;
  start.config = recipe.model;
  start.extras.source_config = recipe.model_json;
  return start;
}

std::shared_ptr<const SampleSource> open_stage(TrainingData& data, const Recipe& recipe, Index number) {
  const Stage& stage = recipe.stages[number];
  const char* key = "data";
  try {
    std::shared_ptr<const SampleSource> source = data.open(stage.data, stage.length);
    key = stage.min_length < stage.length ? "min_length" : "length";
    source->check_length(stage.min_length);
    return source;
  } catch (const InputError& error) {
    throw InputError("stages.{}.{}: {}", number, key, error.what());
  }
}

RowCounts check_validation(TrainingData& data, const Stage& stage, Index number) {
  try {
    return data.validation(stage.data, stage.length).counts();
  } catch (const InputError& error) {
    throw InputError("stages.{}.data.validation: {}", number, error.what());
  }
}

// A stage with no steps left may still need its validation data, if the run was stopped before validating it.
void add_stage(Inputs& inputs, RowNotes& notes, const Recipe& recipe, Index number, bool is_ahead) {
  const Stage& stage = recipe.stages[number];
  const auto& source =
      inputs.sources.emplace_back(is_ahead && stage.steps > 0 ? open_stage(inputs.data, recipe, number) : nullptr);
  const bool validates = stage.steps > 0 && !stage.data.validation.empty();
  if (validates) inputs.validations[number] = check_validation(inputs.data, stage, number);
  if (source == nullptr) return;
  for (const RowCounts& counts : source->row_counts()) notes.add(number, "training", counts);
  if (validates) notes.add(number, "validation", inputs.validations[number]);
}

// "model" or a path, if a stage names either. The model keeps one chat template, so stages cannot differ in it.
std::string chat_template_of(const Recipe& recipe) {
  std::string first;
  for (const Stage& stage : recipe.stages) {
    const std::string& name = stage.data.prompt_template;
    if (!names_chat_template(name)) continue;
    require(first.empty() || first == name, "data.template: a run has one chat template, but its stages name {} and {}",
            first, name);
    first = name;
  }
  return first;
}

// Tells the user where a resumed run keeps its original tokenization, although a new run would tokenize differently.
std::vector<std::string> notes_on_kept_tokens(const Recipe& recipe, const StoredModel& start) {
  std::vector<std::string> notes;
  if (recipe.data.version == DataVersion::first) {
    notes.emplace_back(
        "this run keeps the tokens that it began with (data.version: 1); a new run would also use the model's chat "
        "template, its begin token and more fields of a row");
  }
  const std::string name = chat_template_of(recipe);
  std::error_code absent;
  if (!is_template_path(name) || !std::filesystem::is_regular_file(name, absent)) return notes;
  const auto stored = start.extras.files.find(kChatTemplateFile);
  if (stored == start.extras.files.end() || stored->second != read_text(name, LineEnds::keep))
    notes.push_back(fmt::format("warning: this run keeps the chat template that it began with; {} differs", name));
  return notes;
}

}  // namespace

StoredModel outline_of_model(const Recipe& recipe) {
  if (recipe.model_json.empty()) {
    const std::optional<Checkpoint> checkpoint = find_checkpoint(recipe.model_from);
    return checkpoint ? checkpoint->model : read_hugging_face_config(recipe.model_from);
  }
  StoredModel start;
  start.config = recipe.model;
  return start;
}

StoredModel with_tokenizer(const Recipe& recipe, StoredModel start) {
  if (!recipe.tokenizer.empty()) {
    start.extras.tokenizer = open_tokenizer(recipe.tokenizer).json();
    if (recipe.data.version != DataVersion::first)
      replace_tokenizer_files(start.extras.files,
                              read_tokenizer_files(local_path(recipe.tokenizer, HubFiles::tokenizer)));
  } else if (recipe.model_from.empty()) {
    start.extras.tokenizer = train_tokenizer(recipe.stages.front().data, start.config.vocab_size).json();
  }
  if (const std::string name = chat_template_of(recipe); is_template_path(name))
    replace_chat_template(start.extras.files, name);
  return start;
}

Inputs open_inputs(const Recipe& recipe) {
  return open_inputs(recipe, with_tokenizer(recipe, starting_model(recipe)), 0);
}

Inputs open_inputs(const Recipe& recipe, StoredModel start, Index first_stage) {
  for (const Stage& stage : recipe.stages)
    require(stage.data.version == recipe.data.version, "data.version must be the same in all stages");
  const Tokenizer tokenizer = tokenizer_of(start, recipe.data.version);
  const TrainingData data(tokenizer, start.config.end_tokens.front(), recipe.seed);
  Inputs inputs{std::move(start), tokenizer, data, {}, {}, {}};
  inputs.row_notes = notes_on_kept_tokens(recipe, inputs.start);
  RowNotes notes;
  for (Index stage = 0; stage < std::ssize(recipe.stages); ++stage)
    add_stage(inputs, notes, recipe, stage, stage >= first_stage);
  for (const std::string& line : notes.lines(recipe)) inputs.row_notes.push_back(line);
  if (recipe.eval) inputs.evaluation = open_eval_suite(recipe, tokenizer);
  return inputs;
}

std::string explain_absent_model(const Recipe& recipe) {
  if (is_hub_name(recipe.model_from))
    return fmt::format("model.from: {} has not been downloaded yet", recipe.model_from.string());
  return fmt::format(
      "model.from: {} does not exist. To train, download the model to there, or name its folder with --set "
      "model.from=FOLDER",
      recipe.model_from.string());
}

std::vector<std::string> recipe_warnings(const Recipe& recipe, const ModelConfig& config) {
  std::vector<std::string> warnings;
  const auto balances = [](const Stage& stage) { return stage.moe.bias_rate > 0 || stage.moe.balance_weight > 0; };
  if (!config.has(MixerKind::experts) && std::ranges::any_of(recipe.stages, balances))
    warnings.emplace_back("warning: 'moe' has no effect, as the model has no layer of experts");
  const auto moves_bias = [](const Stage& stage) { return stage.moe.bias_rate > 0; };
  if (config.moe.kind == MoeKind::granite && std::ranges::any_of(recipe.stages, moves_bias))
    warnings.emplace_back(
        "warning: 'moe.bias_rate' has no effect, as this family's router has no bias; use moe.balance_weight");
  std::vector<SpanSettings> reported;
  for (Index number = 0; number < std::ssize(recipe.stages); ++number) {
    const Stage& stage = recipe.stages[number];
    const AttentionSettings& attention = stage.attention.settings;
    if (std::ranges::count(reported, attention.spans) > 0) continue;
    Index length = stage.length;
    if (recipe.eval && &stage == &last_stage(recipe)) length = std::max(length, std::ranges::max(recipe.eval->lengths));
    const std::optional<std::string> warning = unreachable_keys(attention, length);
    if (!warning) continue;
    reported.push_back(attention.spans);
    warnings.push_back(fmt::format("warning: {}: {}", stage_label(recipe, number), *warning));
  }
  return warnings;
}

}  // namespace spantrain::inline run
