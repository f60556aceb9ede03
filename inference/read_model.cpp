#include "inference/read_model.h"

#include "checkpoints/adapters.h"
#include "checkpoints/base.h"
#include "checkpoints/hub/hub.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/peft.h"
#include "checkpoints/run_folder.h"
#include "checkpoints/source_files.h"
#include "config/recipe.h"
#include "core/input_file.h"
#include "core/paths.h"
#include "core/wrong_files.h"

namespace spantrain::inline inference {
namespace {

namespace fs = std::filesystem;

}  // namespace

std::optional<Checkpoint> find_checkpoint(const fs::path& path) {
  if (is_hub_name(path)) return std::nullopt;
  require(fs::exists(path), "{} does not exist; name a run folder, a checkpoint file or a Hugging Face folder",
          path.string());
  if (!fs::is_directory(path)) {
    require(path.extension() != ".safetensors" && path.extension() != ".json",
            "{} is only a part of a model; name the folder that holds it", path.string());
    check_model_file(path);
    if (const auto wrong = in_place_of_download(InputFile(path).read(1024)))
      throw DamagedCheckpoint("{} is damaged, or is not a spantrain checkpoint: it is {}", path.string(), *wrong);
    return read_checkpoint(path);
  }
  if (list_checkpoints(path).empty()) {
    require(is_there(resolve_snapshot(path) / kConfigFile) || holds_peft_adapter(resolve_snapshot(path)),
            "{} holds no model: it has neither config.json nor checkpoints/step-*.h5{}", path.string(),
            (path / "").parent_path().filename() == "checkpoints" ? "; name the run folder above it" : "");
    return std::nullopt;
  }
  std::optional<Checkpoint> newest = read_newest_checkpoint(path);
  require(newest.has_value(), "every checkpoint of {} is damaged", path.string());
  return newest;
}

fs::path hub_origin(const Checkpoint& checkpoint) {
  if (checkpoint.model.extras.base.entries.empty()) return {};
  const fs::path from = parse_stored_recipe(checkpoint.recipe, checkpoint.model.path.string()).model_from;
  return is_hub_name(from) ? from : fs::path();
}

StoredModel read_model(const fs::path& path) {
  std::optional<Checkpoint> checkpoint = find_checkpoint(path);
  if (!checkpoint) return read_hugging_face(path);
  attach_base(checkpoint->model, hub_origin(*checkpoint));
  return merged(std::move(checkpoint->model));
}

ModelConfig read_model_config(const fs::path& path) {
  const std::optional<Checkpoint> checkpoint = find_checkpoint(path);
  return checkpoint ? checkpoint->model.config : read_hugging_face_config(path).config;
}

Tokenizer open_tokenizer(const fs::path& path) { return Tokenizer::from_file(local_path(path, HubFiles::tokenizer)); }

Tokenizer tokenizer_of(const StoredModel& model, DataVersion version) {
  const std::string path = model.path.string();
  require(!model.extras.tokenizer.empty(),
          "{} has no tokenizer.json; put the model's own there, or name one with a recipe's key 'tokenizer'", path);
  TokenizerOptions options{.version = version, .model_vocab_size = model.config.vocab_size};
  options.config = read_tokenizer_config(model.extras.files);
  Tokenizer tokenizer(model.extras.tokenizer, fmt::format("the tokenizer of {}", path), std::move(options));
  require(tokenizer.vocab_size() <= model.config.vocab_size,
          "the tokenizer has {} ids, more than the model's vocab_size of {}", tokenizer.vocab_size(),
          model.config.vocab_size);
  return tokenizer;
}

}  // namespace spantrain::inline inference
