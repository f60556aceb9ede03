#include "trainer/open_model.h"

#include <nlohmann/json.hpp>

#include "checkpoints/hugging_face.h"
#include "checkpoints/json_object.h"
#include "checkpoints/run_folder.h"
#include "core/text.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;

constexpr std::pair<const char*, fs::path DataSettings::*> kNotedPaths[] = {
    {"haystack", &DataSettings::haystack}, {"adjectives", &DataSettings::adjectives}, {"nouns", &DataSettings::nouns}};

std::string format_notes(const DataSettings& data) {
  json notes = {{"template", data.prompt_template}, {"tasks", json::array()}};
  for (const WeightedTask& task : data.tasks) notes["tasks"].push_back(task.name);
  for (const auto& [key, path] : kNotedPaths) {
    if (!(data.*path).empty()) notes[key] = (data.*path).string();
  }
  return notes.dump(2, ' ', false, json::error_handler_t::replace) + "\n";
}

DataSettings read_notes(const fs::path& file) {
  DataSettings data;
  data.tasks.clear();
  if (!fs::exists(file)) return data;
  const json notes = parse_json_object(read_text(file), file.string());
  try {
    data.prompt_template = notes.value("template", data.prompt_template);
    for (const json& task : notes.value("tasks", json::array())) data.tasks.push_back({task.get<std::string>()});
    for (const auto& [key, path] : kNotedPaths) data.*path = notes.value(key, "");
  } catch (const json::exception&) {
    throw InputError("{}: tasks must be a list of names, and every other value text", file.string());
  }
  return data;
}

// Those of the stage that the checkpoint is at.
ModelSettings settings_of(const Checkpoint& checkpoint) {
  const std::string where = checkpoint.model.path.string();
  const Recipe recipe = parse_stored_recipe(checkpoint.recipe, where);
  require(checkpoint.stage < std::ssize(recipe.stages), "{} is at a stage that its recipe lacks", where);
  ModelSettings settings = static_cast<const ModelSettings&>(recipe);
  settings.attention = recipe.stages[checkpoint.stage].attention;
  settings.data = recipe.stages[checkpoint.stage].data;
  return settings;
}

}  // namespace

std::optional<Checkpoint> find_checkpoint(const fs::path& path) {
  require(fs::exists(path), "{} does not exist; name a run folder, a checkpoint file or a Hugging Face folder",
          path.string());
  if (!fs::is_directory(path)) {
    require(path.extension() != ".safetensors" && path.extension() != ".json",
            "{} is only a part of a model; name the folder that holds it", path.string());
    return read_checkpoint(path);
  }
  if (list_checkpoints(path).empty()) {
    require(fs::exists(path / "config.json"), "{} holds no model: it has neither config.json nor checkpoints/step-*.h5",
            path.string());
    return std::nullopt;
  }
  std::optional<Checkpoint> newest = read_newest_checkpoint(path);
  require(newest.has_value(), "every checkpoint of {} is damaged", path.string());
  return newest;
}

StoredModel read_model(const fs::path& path) {
  std::optional<Checkpoint> checkpoint = find_checkpoint(path);
  return checkpoint ? std::move(checkpoint->model) : read_hugging_face(path);
}

ModelConfig read_model_config(const fs::path& path) {
  const std::optional<Checkpoint> checkpoint = find_checkpoint(path);
  return checkpoint ? checkpoint->model.config : read_hugging_face_config(path).config;
}

Tokenizer OpenedModel::tokenizer() const {
  require(!extras.tokenizer.empty(), "{} has no tokenizer; put the model's tokenizer.json there", path.string());
  Tokenizer result(extras.tokenizer, fmt::format("the tokenizer of {}", path.string()));
  require(result.vocab_size() <= model->config().vocab_size,
          "the tokenizer of {} has {} tokens, but the model's vocab_size is {}", path.string(), result.vocab_size(),
          model->config().vocab_size);
  return result;
}

void OpenedModel::warn_of_unreachable_keys(Index length) const {
  const AttentionSettings& attention = model->config().attention.settings;
  if (attention.kind == AttentionKind::dense) return;
  if (const auto hole = SpanGeometry(attention.spans).first_hole(length)) {
    fmt::print(stderr, "warning: with these attention settings, key {} is unreachable from position {}\n", hole->key,
               hole->position);
  }
}

OpenedModel open_model(const fs::path& path, Device device, std::span<const std::string> sets) {
  std::optional<Checkpoint> checkpoint = find_checkpoint(path);
  ModelSettings settings;
  if (checkpoint) {
    settings = settings_of(*checkpoint);
  } else {
    settings.data = read_notes(path / kExportNotes);
  }
  StoredModel stored = checkpoint ? std::move(checkpoint->model) : read_hugging_face(path);
  // A dense model's config has no span settings: those of its recipe stay, should --set make it Superlinear.
  const AttentionSettings& own = stored.config.attention.settings;
  settings.attention.settings.kind = own.kind;
  if (own.kind == AttentionKind::superlinear) settings.attention.settings.spans = own.spans;

  OpenedModel opened;
  opened.path = path;
  opened.trained_haystack = settings.data.haystack;
  opened.settings = apply_sets(std::move(settings), sets);
  opened.model = std::make_unique<Model>(stored.config, device);
  load_weights(stored, *opened.model);
  opened.model->set_attention(opened.settings.attention.settings, opened.settings.seed);
  opened.extras = std::move(stored.extras);
  return opened;
}

void export_model(const fs::path& folder, const StoredModel& model, const DataSettings& data,
                  std::optional<DType> dtype) {
  write_hugging_face(folder, model, {.dtype = dtype, .notes = format_notes(data)});
}

}  // namespace spantrain
