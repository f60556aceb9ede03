#include <nlohmann/json.hpp>

#include "checkpoints/adapters.h"
#include "checkpoints/config_json.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/tensor_names.h"
#include "cli/commands.h"
#include "core/terminal.h"
#include "inference/read_model.h"

namespace spantrain::inline cli {
namespace {

struct InspectOptions {
  std::filesystem::path path;
  bool json = false;
};

using OrderedJson = nlohmann::ordered_json;

OrderedJson file_facts(const std::optional<Checkpoint>& checkpoint, const StoredModel& model) {
  OrderedJson facts = {{"path", model.path.string()}, {"format", checkpoint ? "checkpoint" : "hugging_face"}};
  // A damaged file would already have failed to load.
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

void add_model_facts(const StoredModel& model, OrderedJson& facts) {
  Index parameters = 0;
  Index in_adapters = 0;
  for (const StoredTensor& tensor : model.weights) {
    if (!is_router_bias(tensor.name))
      (is_adapter(tensor.name) ? in_adapters : parameters) += element_count(tensor.shape);
  }
  facts["family"] = model.config.family;
  facts["layers"] = model.config.pattern();
  facts["attention"] = model.config.attention.settings.kind == AttentionKind::dense ? "dense" : "superlinear";
  facts["parameters"] = parameters;
  facts["tokenizer"] = !model.extras.tokenizer.empty();
  facts["end_tokens"] = model.config.end_tokens;
  if (in_adapters == 0) return;
  facts["adapters"] = {{"parameters", in_adapters}, {"scale", model.lora_scale}};
}

// A missing base is reported, not thrown: the user may be inspecting the checkpoint to learn where the base was.
void add_base_facts(StoredModel& model, OrderedJson& facts) {
  if (model.extras.base.entries.empty()) return;
  try {
    attach_base(model);
    facts["checked"] = facts["checked"].get<std::string>() + "; checksums of the base";
  } catch (const InputError& error) {
    facts["integrity"] = error.what();
  }
  facts["base"] = {{"path", model.extras.base.folder.string()}, {"tensors", model.extras.base.entries.size()}};
}

// Describes each tensor, keyed by its name.
std::map<std::string, OrderedJson> tensor_facts(const StoredModel& model) {
  std::map<std::string, OrderedJson> facts;
  for (const auto* tensors : {&model.weights, &model.extras.passthrough}) {
    for (const StoredTensor& tensor : *tensors) {
      facts[tensor.name] = {{"name", tensor.name},
                            {"shape", tensor.shape},
                            {"dtype", name_of(tensor.dtype)},
                            {"in_base", model.extras.base.entries.contains(tensor.name)}};
    }
  }
  return facts;
}

std::string text_of(const OrderedJson& value, int indent = -1) {
  return value.is_string() ? value.get<std::string>()
                           : value.dump(indent, ' ', false, OrderedJson::error_handler_t::replace);
}

void print_json(OrderedJson facts, const StoredModel& model) {
  facts["config"] = OrderedJson::parse(format_config(model.config));
  for (const auto& [name, tensor] : tensor_facts(model)) facts["tensors"].push_back(tensor);
  fmt::print("{}\n", printable(text_of(facts, 2)));
}

void print_text(const OrderedJson& facts, const StoredModel& model) {
  for (const auto& [key, value] : facts.get_ref<const OrderedJson::object_t&>())
    fmt::print("{:<15} {}\n", key, printable_line(text_of(value)));
  fmt::print("\n");
  for (const auto& [name, tensor] : tensor_facts(model)) {
    fmt::print("{:<64} {}  {}{}\n", printable_line(name), text_of(tensor["dtype"]),
               format_shape(tensor["shape"].get<std::vector<Index>>()),
               tensor["in_base"].get<bool>() ? "  in the base" : "");
  }
}

void run_inspect(const InspectOptions& options) {
  const std::optional<Checkpoint> checkpoint = find_checkpoint(options.path);
  StoredModel model = checkpoint ? checkpoint->model : read_hugging_face(options.path);
  OrderedJson facts = file_facts(checkpoint, model);
  add_model_facts(model, facts);
  add_base_facts(model, facts);
  if (options.json) {
    print_json(std::move(facts), model);
  } else {
    print_text(facts, model);
  }
}

}  // namespace

void add_inspect(Program& program) {
  const auto options = std::make_shared<InspectOptions>();
  Command command(program, "inspect", "Describe a checkpoint or model, and check its integrity", "runs/demo --json");
  command.path("PATH", "", kModelHelp, options->path).required();
  command.json(options->json);
  command.runs([options] { run_inspect(*options); });
}

}  // namespace spantrain::inline cli
