#include <algorithm>

#include <set>
#include "cli/commands.h"
#include "cli/qa_flag.h"
#include "config/node.h"
#include "data/tasks/task.h"
#include "distributed/ranks.h"
#include "inference/devices.h"
#include "inference/open_model.h"
#include "trainer/eval/eval_settings.h"
#include "trainer/eval/suite.h"

namespace spantrain::inline cli {
namespace {

struct EvalOptions {
  std::filesystem::path model;
  std::filesystem::path out;
  std::filesystem::path data;
  std::filesystem::path text;
  std::vector<std::string> tasks;
  std::vector<Index> lengths;
  Index depths = 11;
  std::optional<Index> samples;  // per cell
  std::filesystem::path haystack;
  std::vector<std::filesystem::path> qa;
  std::optional<std::uint64_t> seed;
  std::string wording{kRulerWording};
  EngineOptions engine;
};

namespace fs = std::filesystem;

EvalGrid grid_of(const EvalOptions& options, const OpenedModel& opened) {
  EvalGrid grid;
  grid.data = opened.settings.data;
  for (const std::string& item : options.tasks) {
    for (const std::string& name : tasks_meant_by(item)) grid.tasks.push_back(name);
  }
  if (grid.tasks.empty()) {
    for (const WeightedTask& task : grid.data.tasks) grid.tasks.push_back(task.name);
  }
  if (grid.tasks.empty()) grid.tasks = {"niah_single_2"};
  grid.lengths = options.lengths;
  grid.wording = options.wording;
  grid.depths = options.depths;
  grid.samples.others = options.samples.value_or(1);
  grid.seed = options.seed.value_or(grid.seed);

  if (!options.qa.empty()) grid.data.qa = options.qa;
  grid.trained_qa = opened.trained_qa;
  if (!options.haystack.empty()) grid.data.haystack = options.haystack;
  std::error_code missing;
  const bool trained_on = grid.data.haystack == opened.trained_haystack ||
                          fs::equivalent(grid.data.haystack, opened.trained_haystack, missing);
  grid.prose = trained_on ? ProsePart::held_out : ProsePart::whole;
  const bool needs_prose =
      std::ranges::any_of(grid.tasks, [](const std::string& task) { return task_named(task).reads_prose; });
  require(!trained_on || !needs_prose || grid.data.haystack.empty() || fs::exists(grid.data.haystack),
          "the model was trained on the haystack {}, which is not here; name one with --haystack",
          grid.data.haystack.string());
  return grid;
}

EvalSuite suite_of(const EvalOptions& options, const OpenedModel& opened) {
  const DataSettings& data = opened.settings.data;
  EvalSuite suite;
  suite.skip_unread_rows = opened.settings.skip_unread_rows;
  if (options.text.empty()) record_prompting(data, suite.settings);
  if (!options.text.empty()) {
    record_file("text", options.text, suite.settings);
    const TokenizedText text(options.text, opened.tokenizer());
    for (const Index length : std::set(options.lengths.begin(), options.lengths.end()))
      suite.text.emplace_back(text, length, options.samples);
  } else if (!options.data.empty()) {
    record_file("data", options.data, suite.settings);
    suite.tasks.emplace(options.data, PromptTemplate(data.prompt_template, opened.tokenizer()), opened.tokenizer(),
                        options.samples, data.answer_order);
  } else {
    const EvalGrid grid = grid_of(options, opened);
    record_grid(grid, suite.settings);
    suite.tasks.emplace(grid, opened.tokenizer());
  }
  return suite;
}

void check_eval_options(const EvalOptions& options) {
  require(options.text.empty() || !options.lengths.empty(), "--text needs --lengths, as in --lengths 4k,32k");
  require(!options.data.empty() || !options.lengths.empty(),
          "eval needs --data FILE, or --lengths (with --tasks, unless they are the run's own)");
  std::vector<std::string> outputs = kEvaluationFolder.others;
  outputs.push_back(kEvaluationFolder.marker);
  std::vector<fs::path> inputs = options.qa;
  inputs.insert(inputs.end(), {options.data, options.text, options.haystack});
  for (const fs::path& input : inputs) {
    for (const std::string& name : outputs) {
      std::error_code absent;
      require(!fs::equivalent(input, options.out / name, absent),
              "--out {} would overwrite the input {}; name another folder", options.out.string(), input.string());
    }
  }
}

void run_eval(const EvalOptions& options) {
  check_eval_options(options);
  std::vector<std::string> sets = options.engine.sets;
  const std::optional<Sharding> sharding = parse_sharding(take_set(sets, "sharding").value_or("auto"));
  take_set(sets, "rank_timeout");  // it was applied before the ranks met
  Device device = Device::cpu;
  on_each_rank([&] { device = open_device(options.engine.device); });
  const OpenedModel opened = open_model_on_ranks(options.model, device, sets, sharding);
  if (opened.model->parallel().sharding == Sharding::full) join_devices(device);
  EvalSuite suite;
  on_each_rank([&] { suite = suite_of(options, opened); });
  opened.warn_of_unreachable_keys(suite.longest());
  warn_of_idle_cores();
  const std::optional<Scores> scores = suite.run(*opened.model, options.out);
  if (scores && is_first_rank()) fmt::print("{}", scores->table());
}

}  // namespace

void add_eval(Program& program) {
  const auto options = std::make_shared<EvalOptions>();
  Command command(program, "eval", "Score a model on RULER's tasks, or measure its perplexity on a text",
                  "runs/demo --out scores --tasks niah_single_2 --lengths 4k,64k");
  command.path("MODEL", "", kModelHelp, options->model).required();
  command.path("--out", "DIR", "The folder for the predictions, scores and heat map", options->out).required();
  const Flag data =
      command.path("--data", "FILE", "Evaluate on the samples of this file, in RULER's JSONL format", options->data);
  const Flag text = command.path("--text", "PATH", "Measure perplexity on this text, in place of tasks", options->text)
                        .excludes(data);
  command
      .list("--tasks", "A,B",
            "Tasks to generate; ruler means all 13 (default: the training tasks, or else niah_single_2)",
            options->tasks, std::identity())
      .excludes(data)
      .excludes(text);
  command.list("--lengths", "L,M", "Sample lengths in tokens, as in 4k,256k", options->lengths, parse_length)
      .excludes(data);
  command.value("--depths", "N", "Number of evenly spaced needle depths (default: 11)", options->depths, parse_positive)
      .excludes(data)
      .excludes(text);
  command.value("--samples", "N", "Samples per task, length and depth (default: 1; all with --data or --text)",
                options->samples, parse_positive);
  command.path("--haystack", "PATH", kHaystackHelp, options->haystack).excludes(data).excludes(text);
  add_qa_flag(command, options->qa).excludes(data).excludes(text);
  command.text("--wording", "NAME", "The set of sentences for needles and questions (default: ruler)", options->wording)
      .excludes(data)
      .excludes(text);
  command.each("--template", "NAME",
               "Prompt template: model, plain, a .jinja file, or text with {prompt} (default: as in training)",
               [options](const std::string& name) {
                 options->engine.sets.push_back("data.template=" + flow_text(Node::string(name)));
               });
  command.value("--seed", "S", "Random seed for the samples (default: 42)", options->seed, parse_seed);
  command.engine(options->engine);
  command.runs_on_all_ranks([options] { run_eval(*options); });
}

}  // namespace spantrain::inline cli
