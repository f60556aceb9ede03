#include <nlohmann/json.hpp>

#include "checkpoints/config_json.h"
#include "checkpoints/hugging_face.h"
#include "trainer/commands/commands.h"
#include "trainer/open_model.h"

namespace spantrain {
namespace {

using Json = nlohmann::ordered_json;

Json file_facts(const std::optional<Checkpoint>& checkpoint, const StoredModel& model) {
  Json facts = {{"path", model.path.string()}, {"format", checkpoint ? "checkpoint" : "hugging_face"}};
  // Reading has refused anything that is not whole.
  facts["integrity"] = "ok";
  facts["checked"] = checkpoint ? "checksum of every byte, names and shapes" : "file sizes, names and shapes";
  if (checkpoint) {
    facts["format_version"] = checkpoint->version;
    facts["step"] = checkpoint->step;
    facts["stage"] = checkpoint->stage;
    facts["samples"] = checkpoint->samples;
  }
  return facts;
}

void add_model_facts(const StoredModel& model, Json& facts) {
  Index parameters = 0;
  for (const StoredTensor& tensor : model.weights) parameters += element_count(tensor.shape);
  facts["layers"] = model.config.pattern;
  facts["attention"] = model.config.attention.settings.kind == AttentionKind::dense ? "dense" : "superlinear";
  facts["parameters"] = parameters;
  facts["tokenizer"] = !model.extras.tokenizer.empty();
}

void print_json(Json facts, const StoredModel& model) {
  facts["config"] = Json::parse(format_config(model.config));
  for (const StoredTensor& tensor : model.weights) {
    facts["tensors"].push_back({{"name", tensor.name}, {"shape", tensor.shape}, {"dtype", name_of(tensor.dtype)}});
  }
  fmt::print("{}\n", facts.dump(2, ' ', false, Json::error_handler_t::replace));
}

void print_text(const Json& facts, const StoredModel& model) {
  for (const auto& [key, value] : facts.get_ref<const Json::object_t&>()) {
    fmt::print("{:<15} {}\n", key, value.is_string() ? value.get<std::string>() : value.dump());
  }
  fmt::print("\n");
  for (const StoredTensor& tensor : model.weights) {
    fmt::print("{:<46} {}  {}\n", tensor.name, name_of(tensor.dtype), format_shape(tensor.shape));
  }
}

}  // namespace

void run_inspect(const InspectOptions& options) {
  const std::optional<Checkpoint> checkpoint = find_checkpoint(options.path);
  const StoredModel model = checkpoint ? checkpoint->model : read_hugging_face(options.path);
  Json facts = file_facts(checkpoint, model);
  add_model_facts(model, facts);
  if (options.json) {
    print_json(std::move(facts), model);
  } else {
    print_text(facts, model);
  }
}

}  // namespace spantrain
