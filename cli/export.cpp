#include "cli/commands.h"
#include "core/terminal.h"
#include "core/units.h"
#include "distributed/ranks.h"
#include "inference/export_model.h"
#include "inference/model_source.h"
#include "trainer/run/idle_settings.h"

namespace spantrain::inline cli {
namespace {

struct ExportOptions {
  std::filesystem::path model;
  std::filesystem::path out;
  std::string dtype;  // fp32, bf16 or fp16
  bool adapter = false;
  EngineOptions engine;
};

// The search is untrained if the run has not reached a stage that trains it, or if --set has just made a dense model
// Superlinear.
void warn_of_untrained_search(const std::filesystem::path& model, const ModelSource& source) {
  if (!source.settings.attention.settings.has_router()) return;
  const std::optional<Checkpoint> checkpoint = find_checkpoint(source.stored.path);
  if (checkpoint && !has_trained_search(*checkpoint))
    tell(
        "warning: the export has a search that this run never trained; unless it was trained before, it finds nothing");
  if (!checkpoint && !read_model_config(model).attention.settings.has_router())
    tell("warning: the export has a search that was never trained, so it finds nothing; train it with a recipe");
}

// What an adapter names as its base: the run's model.from, unless --set gives another.
std::filesystem::path origin_of(const ModelSource& source, std::vector<std::string> sets) {
  if (const auto named = take_set(sets, "model.from")) return expand_home(*named);
  const std::optional<Checkpoint> checkpoint = find_checkpoint(source.stored.path);
  return checkpoint ? parse_stored_recipe(checkpoint->recipe, source.stored.path.string()).model_from : "";
}

void run_export(const ExportOptions& options) {
  ExportSettings settings{.dtype = float_type_named(options.dtype)};
  require(settings.dtype || options.dtype.empty(), "--dtype is '{}', and must be fp32, bf16 or fp16", options.dtype);
  choose_device(options.engine.device);  // Export needs no device, but checks --device like other commands.
  std::vector<std::string> sets = options.engine.sets;
  if (const auto size = take_set(sets, "export.shard_size")) settings.shard_bytes = parse_bytes(*size);
  ModelSource source = open_source(options.model, sets);
  warn_of_untrained_search(options.model, source);
  if (options.adapter) {
    settings.adapter_of = origin_of(source, sets);
  } else {
    source.stored.extras.base.entries.clear();  // open_source() has just verified the base.
  }
  export_model(options.out, source.stored, source.settings.data, settings);
  if (options.adapter && source.settings.attention.settings.kind == AttentionKind::superlinear) {
    tell(
        "load this adapter with AutoModelForCausalLM.from_pretrained(FOLDER, trust_remote_code=True); on a dense base "
        "model, PEFT alone would leave the attention dense");
  }
  fmt::print("{}\n", printable_line(options.out.string()));
}

}  // namespace

void add_export(Program& program) {
  const auto options = std::make_shared<ExportOptions>();
  Command command(program, "export", "Write a model as a Hugging Face folder", "runs/demo --out models/demo");
  command.path("MODEL", "", kModelHelp, options->model).required();
  command.path("--out", "DIR", "The folder to write", options->out).required();
  command.choice("--dtype", "The dtype of the exported weights (default: as imported, or fp32 if trained from scratch)",
                 options->dtype, {"fp32", "bf16", "fp16"});
  command.flag("--adapter", "Write a LoRA run as a PEFT adapter, in place of the merged model", options->adapter);
  command.engine(options->engine);
  command.runs([options] { run_export(*options); });
}

}  // namespace spantrain::inline cli
