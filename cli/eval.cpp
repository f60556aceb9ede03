#include <algorithm>

#include "cli/commands.h"
#include "data/needle_task.h"
#include "distributed/ranks.h"
#include "inference/devices.h"
#include "inference/open_model.h"
#include "trainer/eval/evaluation.h"

namespace spantrain {
namespace {

struct EvalOptions {
  std::filesystem::path model;
  std::filesystem::path out;
  std::filesystem::path data;
  std::vector<std::string> tasks;
  std::vector<Index> lengths;
  Index depths = 11;
  std::optional<Index> samples;  // a cell
  std::filesystem::path haystack;
  std::optional<std::uint64_t> seed;
  std::string wording{kRulerWording};
  EngineOptions engine;
};

namespace fs = std::filesystem;

EvalGrid grid_of(const EvalOptions& options, const OpenedModel& opened) {
  EvalGrid grid;
  grid.data = opened.settings.data;
  grid.tasks = options.tasks;
  if (grid.tasks.empty()) {
    for (const WeightedTask& task : grid.data.tasks) grid.tasks.push_back(task.name);
  }
  if (grid.tasks.empty()) grid.tasks = {"niah_single_2"};
  grid.lengths = options.lengths;
  grid.wording = options.wording;
  grid.depths = options.depths;
  grid.samples = options.samples.value_or(grid.samples);
  grid.seed = options.seed.value_or(grid.seed);

  if (!options.haystack.empty()) grid.data.haystack = options.haystack;
  std::error_code missing;
  const bool trained_on = grid.data.haystack == opened.trained_haystack ||
                          fs::equivalent(grid.data.haystack, opened.trained_haystack, missing);
  grid.prose = trained_on ? ProsePart::held_out : ProsePart::whole;
  const bool needs_prose = std::ranges::any_of(
      grid.tasks, [](const std::string& task) { return needle_task(task).haystack == HaystackKind::essay; });
  require(!trained_on || !needs_prose || grid.data.haystack.empty() || fs::exists(grid.data.haystack),
          "the model was trained on the haystack {}, which is not here; name one with --haystack",
          grid.data.haystack.string());
  return grid;
}

void run_eval(const EvalOptions& options) {
  std::vector<std::string> sets = options.engine.sets;
  const std::optional<Sharding> sharding = parse_sharding(take_set(sets, "sharding").value_or("auto"));
  Device device = Device::cpu;
  on_each_rank([&] { device = open_device(options.engine.device); });
  const OpenedModel opened = open_model_on_ranks(options.model, device, sets, sharding);
  if (opened.model->spread().sharding == Sharding::full) join_devices(device);
  std::optional<Evaluation> evaluation;
  on_each_rank([&] {
    evaluation = options.data.empty()
                     ? Evaluation(grid_of(options, opened), opened.tokenizer())
                     : Evaluation(options.data, PromptTemplate(opened.settings.data.prompt_template),
                                  opened.tokenizer(), options.samples, opened.settings.data.answer_order);
  });
  opened.warn_of_unreachable_keys(evaluation->longest());
  warn_of_idle_cores();
  const std::optional<Scores> scores = evaluation->run(*opened.model, options.out, opened.settings.skip_unread_rows);
  if (scores && is_first_rank()) fmt::print("{}", scores->table());
}

}  // namespace

void add_eval(Program& program) {
  const auto options = std::make_shared<EvalOptions>();
  Command command(program, "eval", "Generate answers to needle tasks, and score them as RULER does",
                  "runs/demo --out scores --tasks niah_single_2 --lengths 4k,64k");
  command.path("MODEL", "", kModelHelp, options->model).required();
  command.path("--out", "DIR", "Where predictions, scores and the heat map go", options->out).required();
  const Flag data = command.path("--data", "FILE", "Samples in RULER's JSONL format", options->data);
  command
      .list("--tasks", "A,B", "Tasks to generate, in place of --data (default: the run's)", options->tasks,
            std::identity())
      .excludes(data);
  command.list("--lengths", "L,M", "Their lengths, as in 4k,256k", options->lengths, parse_length).excludes(data);
  command.value("--depths", "N", "Needle depths (default: 11)", options->depths, parse_positive).excludes(data);
  command.value("--samples", "N", "Samples a cell (default: 1, or all of --data)", options->samples, parse_positive);
  command.path("--haystack", "PATH", kHaystackHelp, options->haystack).excludes(data);
  command.text("--wording", "NAME", "The sentences of needles and questions (default: ruler)", options->wording)
      .excludes(data);
  command.value("--seed", "S", "Seed of the samples (default: 42)", options->seed, parse_seed);
  command.engine(options->engine);
  command.runs_on_all_ranks([options] {
    require(!options->data.empty() || !options->lengths.empty(),
            "eval needs --data FILE, or --lengths (with --tasks, unless they are the run's own)");
    run_eval(*options);
  });
}

}  // namespace spantrain
