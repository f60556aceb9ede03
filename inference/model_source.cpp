#include "inference/model_source.h"

#include <algorithm>

#include "checkpoints/adapters.h"
#include "checkpoints/hub/hub.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/source_files.h"
#include "config/node.h"
#include "core/paths.h"
#include "core/text.h"
#include "data/prompt_template.h"
#include "data/training_data.h"
#include "distributed/ranks.h"
#include "inference/export_model.h"
#include "layers/attention_settings.h"

namespace spantrain::inline inference {
namespace {

namespace fs = std::filesystem;

// The settings of the stage that the checkpoint is in.
ModelSettings settings_of(const Checkpoint& checkpoint) {
  const std::string where = checkpoint.model.path.string();
  const Recipe recipe = parse_stored_recipe(checkpoint.recipe, where);
  require(checkpoint.stage < std::ssize(recipe.stages),
          "{} is at a stage that its recipe lacks, so the checkpoint is damaged; use another one", where);
  ModelSettings settings = static_cast<const ModelSettings&>(recipe);
  settings.attention = recipe.stages[checkpoint.stage].attention;
  settings.data = recipe.stages[checkpoint.stage].data;
  return settings;
}

}  // namespace

std::optional<std::string> unreachable_keys(const AttentionSettings& attention, Index length) {
  if (!attention.has_router()) return std::nullopt;  // the window alone is meant to miss keys
  const auto hole = SpanGeometry(attention.spans).first_hole(length);
  if (!hole) return std::nullopt;
  return fmt::format(
      "some keys are unreachable, first key {} from position {}. Every key is reachable if "
      "backward_factor >= 1 / search_exponent and search_exponent + span_exponent >= 1.",
      hole->key, hole->position);
}

std::optional<std::string> take_set(std::vector<std::string>& sets, std::string_view key) {
  const auto has_key = [key](std::string_view set) {
    return set.find('=') != std::string_view::npos && trim(set.substr(0, set.find('='))) == key;
  };
  const auto last = std::find_if(sets.rbegin(), sets.rend(), has_key);
  if (last == sets.rend()) return std::nullopt;
  std::string value = last->substr(last->find('=') + 1);
  std::erase_if(sets, has_key);
  return value;
}

void ModelSource::warn_of_unreachable_keys(Index length) const {
  if (const auto warning = unreachable_keys(settings.attention.settings, length)) tell("warning: " + *warning);
}

ModelSource open_source(const fs::path& path, std::span<const std::string> sets) {
  std::optional<Checkpoint> checkpoint = find_checkpoint(path);
  ModelSettings own = checkpoint ? settings_of(*checkpoint) : ModelSettings();
  const fs::path origin = checkpoint ? hub_origin(*checkpoint) : fs::path();
  StoredModel stored = checkpoint ? std::move(checkpoint->model) : read_hugging_face(path);
  if (!checkpoint) own.data = read_export_notes(stored.path / kExportNotes);
  // A dense model's config has no span settings: those of its recipe stay, should --set make it Superlinear.
  const AttentionSettings& attention = stored.config.attention.settings;
  own.attention.settings.kind = attention.kind;
  if (!checkpoint || attention.kind == AttentionKind::superlinear)
    own.attention.settings = starting_attention(stored.config);

  std::vector<std::string> changes(sets.begin(), sets.end());
  const fs::path base = expand_home(take_set(changes, "model.from").value_or(""));
  require(
      base.empty() || checkpoint.has_value(),
      "--set model.from says where a run's base has moved, and {} is a whole model with no base; leave the flag out",
      path.string());
  require(base.empty() || is_hub_name(base) || fs::exists(base), "--set model.from: {} does not exist", base.string());
  ModelSettings settings = apply_sets(own, changes);
  attach_base(stored, base.empty() ? origin : base);
  if (sets_key(sets, "data.template") && is_template_path(settings.data.prompt_template))
    replace_chat_template(stored.extras.files, settings.data.prompt_template);
  if (settings.tuning.lora != own.tuning.lora || settings.tuning.frozen != own.tuning.frozen) {
    stored = merged(std::move(stored));
  }
  set_attention(stored, settings.attention.settings, settings.seed);
  return {std::move(stored), std::move(settings), own.data.haystack, own.data.qa};
}

}  // namespace spantrain::inline inference
