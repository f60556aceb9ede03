#include "inference/open_model.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "checkpoints/adapters.h"
#include "checkpoints/hub/hub.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/json_object.h"
#include "checkpoints/peft.h"
#include "checkpoints/run_folder.h"
#include "checkpoints/source_files.h"
#include "config/node.h"
#include "core/input_file.h"
#include "core/paths.h"
#include "core/text.h"
#include "core/wrong_files.h"
#include "data/prompt_template.h"
#include "data/training_data.h"
#include "distributed/ranks.h"
#include "layers/attention_settings.h"

namespace spantrain::inline inference {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;

constexpr Index kLargestNotes = Index{16} << 20;
constexpr std::pair<const char*, fs::path DataSettings::*> kNotedPaths[] = {
    {"haystack", &DataSettings::haystack}, {"adjectives", &DataSettings::adjectives}, {"nouns", &DataSettings::nouns}};

std::string format_notes(const DataSettings& data) {
  // An export holds the text of a .jinja file as its own template, and prompts are all that its readers make.
  const std::string& name = data.prompt_template;
  json notes = {{"template", is_template_path(name) ? "model"
                             : name == "auto"       ? "plain"
                                                    : name},
                {"tasks", json::array()}};
  for (const WeightedTask& task : data.tasks) notes["tasks"].push_back(task.name);
  if (data.answer_order == AnswerOrder::text) notes["answer_order"] = "text";
  for (const auto& [key, path] : kNotedPaths) {
    if (!(data.*path).empty()) notes[key] = (data.*path).string();
  }
  return notes.dump(2, ' ', false, json::error_handler_t::replace) + "\n";
}

DataSettings read_notes(const fs::path& file) {
  DataSettings data;
  data.tasks.clear();
  if (!fs::exists(file)) return data;
  check_model_file(file);
  const json notes = parse_json_object(read_text(file, LineEnds::unify, kLargestNotes), file.string());
  try {
    data.prompt_template = notes.value("template", data.prompt_template);
    for (const json& task : notes.value("tasks", json::array())) data.tasks.push_back({task.get<std::string>()});
    if (notes.value("answer_order", "") == "text") data.answer_order = AnswerOrder::text;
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

// The Hub model that its run started from, if any: a base that is not in this machine's cache can be had from there.
fs::path hub_origin(const Checkpoint& checkpoint) {
  if (checkpoint.model.extras.base.entries.empty()) return {};
  const fs::path from = parse_stored_recipe(checkpoint.recipe, checkpoint.model.path.string()).model_from;
  return is_hub_name(from) ? from : fs::path();
}

Index weight_bytes(const StoredModel& model, DType precision) {
  Index bytes = 0;
  for (const StoredTensor& tensor : model.weights) bytes += element_count(tensor.shape) * size_of(precision);
  return bytes;
}

// Leaves a quarter of the memory to caches and activations. A machine's ranks share its main memory.
Index room_for_weights(Device device) {
  return memory_capacity(device) / (device == Device::cpu ? world().local_size : 1) / 4 * 3;
}

// Only a Hugging Face folder leaves it open. `auto` has taken bf16 if that is faster, and else memory decides here too.
void choose_precision(OpenedModel& opened, std::span<const std::string> sets, Index room) {
  std::vector<std::string> rest(sets.begin(), sets.end());
  const bool left_to_memory =
      trim(take_set(rest, "precision").value_or("")) == "auto" && opened.settings.tuning.precision == DType::fp32;
  if (!fs::is_directory(opened.stored.path) || (sets_key(sets, "precision") && !left_to_memory)) return;
  const Index bytes = weight_bytes(opened.stored, DType::fp32);
  opened.settings.tuning.precision = bytes <= room ? DType::fp32 : DType::bf16;
  if (bytes > room) tell(fmt::format("using bf16, since the weights would take {} in fp32", format_bytes(bytes)));
}

void load_model(OpenedModel& opened, Device device, Use use, const ParallelConfig& parallel) {
  Tuning& tuning = opened.settings.tuning;
  if (use == Use::inference) {
    tuning = {tuning.precision, {"*"}, {}};
    opened.stored = merged(std::move(opened.stored));
  }
  opened.model = std::make_unique<Model>(opened.stored.config, device, tuning, parallel);
  load_weights(opened.stored, *opened.model, opened.settings.seed);
}

// With `auto`, only a file's rows can have been conversations.
std::optional<Index> trained_end_of_turn(const StoredModel& model, const DataSettings& data) {
  const std::string& name = data.prompt_template;
  const bool may_be_chat = name == "nemotron" || names_chat_template(name) || (name == "auto" && !data.files.empty());
  if (!may_be_chat || model.extras.tokenizer.empty()) return std::nullopt;
  return PromptTemplate(name, tokenizer_of(model, data.version)).end_of_any_turn();
}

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
  if (!checkpoint) own.data = read_notes(stored.path / kExportNotes);
  // A dense model's config has no span settings: those of its recipe stay, should --set make it Superlinear.
  const AttentionSettings& attention = stored.config.attention.settings;
  own.attention.settings.kind = attention.kind;
  if (!checkpoint || attention.kind == AttentionKind::superlinear)
    own.attention.settings = starting_attention(stored.config);

  std::vector<std::string> changes(sets.begin(), sets.end());
  const fs::path base = expand_home(take_set(changes, "model.from").value_or(""));
  require(base.empty() || checkpoint.has_value(),
          "--set model.from says where a run's base has moved, and {} is a whole model", path.string());
  require(base.empty() || is_hub_name(base) || fs::exists(base), "--set model.from: {} does not exist", base.string());
  ModelSettings settings = apply_sets(own, changes);
  attach_base(stored, base.empty() ? origin : base);
  if (sets_key(sets, "data.template") && is_template_path(settings.data.prompt_template))
    replace_chat_template(stored.extras.files, settings.data.prompt_template);
  if (settings.tuning.lora != own.tuning.lora || settings.tuning.frozen != own.tuning.frozen) {
    stored = merged(std::move(stored));
  }
  set_attention(stored, settings.attention.settings, settings.seed);
  return {std::move(stored), std::move(settings), own.data.haystack};
}

OpenedModel open_model(const fs::path& path, Device device, std::span<const std::string> sets, Use use) {
  OpenedModel opened{open_source(path, sets), nullptr};
  choose_precision(opened, sets, room_for_weights(device));
  load_model(opened, device, use, {});
  return opened;
}

OpenedModel open_model_on_ranks(const fs::path& path, Device device, std::span<const std::string> sets,
                                std::optional<Sharding> sharding) {
  OpenedModel opened;
  on_each_rank([&] { opened = {open_source(path, sets), nullptr}; });
  const Index room = min_over_ranks(room_for_weights(device));
  // `auto` may choose differently on different processors, and ranks that share weights need one type.
  if (on_any_rank(opened.settings.tuning.precision == DType::fp32)) opened.settings.tuning.precision = DType::fp32;
  choose_precision(opened, sets, sharding.value_or(Sharding::full) == Sharding::full ? room * world().size : room);
  const bool fits = weight_bytes(opened.stored, opened.settings.tuning.precision) <= room;
  load_model(opened, device, Use::inference,
             parallel_over_world(sharding.value_or(fits ? Sharding::none : Sharding::full)));
  return opened;
}

void export_model(const fs::path& folder, const StoredModel& model, const DataSettings& data,
                  std::optional<DType> dtype, std::optional<Index> shard_bytes) {
  check_base(model.extras.base);  // Its files may have been written to since the run opened them.
  HuggingFaceOptions options{.dtype = dtype, .notes = format_notes(data)};
  options.shard_bytes = shard_bytes.value_or(options.shard_bytes);
  options.end_of_turn = trained_end_of_turn(model, data);
  write_hugging_face(folder, model, options);
}

}  // namespace spantrain::inline inference
