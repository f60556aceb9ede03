// The command line: flags in, one function of commands/commands.h called, an exit status out.
#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <cerrno>
#include <charconv>
#include <cmath>
#include <csignal>
#include <cstdio>
#include <cstring>
#include <memory>

#include "cli/commands.h"
#include "core/paths.h"
#include "core/terminal.h"
#include "core/text.h"
#include "core/units.h"
#include "distributed/ranks.h"
#include "inference/devices.h"
#include "kernels/threads.h"

namespace spantrain {
namespace {

constexpr const char* kModelHelp = "A run folder, a checkpoint file or a Hugging Face folder";
constexpr const char* kRecipeHelp = "A YAML file, or the name of a shipped recipe";
constexpr const char* kTokenizerHelp = "A tokenizer.json, or a folder that holds one";
constexpr const char* kHaystackHelp = "A text file, a folder of them, or RULER's essay JSON";
constexpr Index kMostThreads = 4096;

// Reads a number of at least `least`, in decimal whatever its first digit.
template <class Number>
auto at_least(Number least) {
  return [least](const std::string& text) {
    Number value{};
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
    require(error == std::errc() && end == text.data() + text.size() && std::isfinite(value) && value >= least,
            "'{}' is not a {} of {} or more", text, std::is_integral_v<Number> ? "whole number" : "number", least);
    return value;
  };
}
const auto kPositive = at_least<Index>(1);
const auto kSeed = at_least<std::uint64_t>(0);

std::string not_empty(const std::string& text) {
  require(!text.empty(), "the value is empty");
  return text;
}

// One subcommand's flags.
class Command {
 public:
  Command(CLI::App& program, const std::string& name, const std::string& purpose, const std::string& example)
      : app_(program.add_subcommand(name, purpose)) {
    app_->footer(fmt::format("Example:\n  spantrain {} {}", name, example));
  }

  // Calls take(text) for each value, and names the flag in what that throws.
  CLI::Option* each(const std::string& flag, const std::string& kind, const std::string& help,
                    const std::function<void(const std::string&)>& take) {
    const auto take_all = [flag, take](const CLI::results_t& texts) {
      try {
        for (const std::string& text : texts) take(text);
      } catch (const InputError& error) {
        throw InputError("{}: {}", flag, error.what());
      }
      return true;
    };
    return app_->add_option(flag, take_all, help)->type_name(kind);
  }

  template <class Target, class Parse>
  CLI::Option* value(const std::string& flag, const std::string& kind, const std::string& help, Target& target,
                     Parse parse) {
    return each(flag, kind, help, [&target, parse](const std::string& text) { target = parse(text); });
  }

  template <class Target>
  CLI::Option* text(const std::string& flag, const std::string& kind, const std::string& help, Target& target) {
    return value(flag, kind, help, target, not_empty);
  }

  // A shell leaves the ~ of --out=~/x alone.
  template <class Target>
  CLI::Option* path(const std::string& flag, const std::string& kind, const std::string& help, Target& target) {
    return value(flag, kind, help, target,
                 [](const std::string& given) { return expand_home(not_empty(given)).string(); });
  }

  CLI::Option* choice(const std::string& flag, const std::string& help, std::string& target,
                      const std::vector<std::string>& choices) {
    return value(flag, join(choices, "|"), help, target, [choices](const std::string& given) {
      require(std::ranges::count(choices, given) > 0, "unknown value '{}'; {}", given,
              given == "gpu" ? "a GPU is 'cuda'" : suggest(given, choices));
      return given;
    });
  }

  // Items between commas; the flag may be repeated.
  template <class Item, class Parse>
  CLI::Option* list(const std::string& flag, const std::string& kind, const std::string& help, std::vector<Item>& items,
                    Parse parse) {
    const auto take = [&items, parse](const std::string& given) {
      for (const std::string_view item : split(given, ",")) items.emplace_back(parse(trim(item)));
    };
    return each(flag, kind, help, take)->take_all();
  }

  void flag(const std::string& name, const std::string& help, bool& target) { app_->add_flag(name, target, help); }
  void json(bool& target) { flag("--json", "Print JSON", target); }

  void engine(EngineOptions& options) {
    choice("--device", "Where to compute (default: auto)", options.device, {"auto", "cpu", "cuda"});
    each("--threads", "N", "CPU threads a rank (default: its share of the cores)", [](const std::string& given) {
      const Index count = at_least<Index>(0)(given);
      require(count <= kMostThreads, "{} is more than the limit of {}", count, kMostThreads);
      if (count > 0) set_thread_count(static_cast<int>(count));
    });
    each("--set", "KEY=VALUE", "Override a recipe key, as in attention.top_k=3; repeatable",
         [&options](const std::string& given) { options.sets.push_back(given); })
        ->take_all();
  }

  void runs(const std::function<void()>& action) {
    app_->callback([action] { on_first_rank_alone(action); });
  }
  void runs_on_all_ranks(std::function<void()> action) { app_->callback(std::move(action)); }

 private:
  CLI::App* app_;
};

void add_train(CLI::App& program, int& status) {
  const auto options = std::make_shared<TrainOptions>();
  Command command(program, "train", "Run a recipe's curriculum, then export, evaluate and report",
                  "demo --out runs/demo --resume --set stages.0.steps=500");
  command.path("RECIPE", "", kRecipeHelp, options->recipe)->required();
  command.path("--out", "RUN", "The run folder", options->out)->required();
  const auto resume = [options](const std::string& checkpoint) {
    options->resume = true;
    options->resume_from = expand_home(checkpoint);
  };
  command.each("--resume", "", "[CHECKPOINT] Go on from it, or else from the newest whole one, if any", resume)
      ->type_size(0, 1);
  command.value("--stop-after", "STEP", "Save and exit at this global step", options->stop_after, at_least<Index>(0));
  command.value("--time-limit", "TIME", "Save and exit within this time, as in 3h50m", options->time_limit,
                parse_duration);
  command.flag("--profile", "After each stage, print where its steps' time went, by kernel", options->profile);
  command.engine(options->engine);
  command.runs_on_all_ranks([options, &status] { status = run_train(*options); });
}

void add_plan(CLI::App& program) {
  const auto options = std::make_shared<PlanOptions>();
  Command command(program, "plan", "Check a recipe, and print each stage's tokens, FLOPs and memory",
                  "demo --memory 4G");
  command.path("RECIPE", "", kRecipeHelp, options->recipe)->required();
  command.value("--ranks", "N", "Ranks to plan for (default: 1)", options->ranks, kPositive);
  command.value("--memory", "SIZE", "Memory a rank, as in 80G (default: its share of this machine's)", options->memory,
                parse_bytes);
  command.json(options->json);
  command.engine(options->engine);
  command.runs([options] { run_plan(*options); });
}

void add_export(CLI::App& program) {
  const auto options = std::make_shared<ExportOptions>();
  Command command(program, "export", "Write a model as a Hugging Face folder", "runs/demo --out models/demo");
  command.path("MODEL", "", kModelHelp, options->model)->required();
  command.path("--out", "DIR", "The folder to write", options->out)->required();
  command.choice("--dtype", "The weights' type (default: as they came)", options->dtype, {"fp32", "bf16", "fp16"});
  command.engine(options->engine);
  command.runs([options] { run_export(*options); });
}

void add_eval(CLI::App& program) {
  const auto options = std::make_shared<EvalOptions>();
  Command command(program, "eval", "Generate answers to needle tasks, and score them as RULER does",
                  "runs/demo --out scores --tasks niah_single_2 --lengths 4k,64k");
  command.path("MODEL", "", kModelHelp, options->model)->required();
  command.path("--out", "DIR", "Where predictions, scores and the heat map go", options->out)->required();
  CLI::Option* data = command.path("--data", "FILE", "Samples in RULER's JSONL format", options->data);
  command
      .list("--tasks", "A,B", "Tasks to generate, in place of --data (default: the run's)", options->tasks,
            std::identity())
      ->excludes(data);
  command.list("--lengths", "L,M", "Their lengths, as in 4k,256k", options->lengths, parse_length)->excludes(data);
  command.value("--depths", "N", "Needle depths (default: 11)", options->depths, kPositive)->excludes(data);
  command.value("--samples", "N", "Samples a cell (default: 1, or all of --data)", options->samples, kPositive);
  command.path("--haystack", "PATH", kHaystackHelp, options->haystack)->excludes(data);
  command.value("--seed", "S", "Seed of the samples (default: 42)", options->seed, kSeed);
  command.engine(options->engine);
  command.runs_on_all_ranks([options] {
    require(!options->data.empty() || !options->lengths.empty(),
            "eval needs --data FILE, or --lengths (with --tasks, unless they are the run's own)");
    run_eval(*options);
  });
}

void add_generate(CLI::App& program) {
  const auto options = std::make_shared<GenerateOptions>();
  Command command(program, "generate", "Continue a prompt", "runs/demo --prompt-file prompt.txt --max-new-tokens 16");
  command.path("MODEL", "", kModelHelp, options->model)->required();
  CLI::Option* prompt = command.text("--prompt", "TEXT", "The prompt", options->prompt);
  command.path("--prompt-file", "FILE", "A file that holds the prompt", options->prompt_file)->excludes(prompt);
  command.value("--max-new-tokens", "N", "Stop after this many (default: 128)", options->max_new_tokens,
                at_least<Index>(0));
  command.value("--temperature", "T", "0, the default, is greedy", options->temperature, at_least(0.0));
  command.value("--seed", "S", "Seed of the sampling", options->seed, kSeed);
  command.flag("--explain", "Then show the spans that each layer and head chose, with their text", options->explain);
  command.engine(options->engine);
  command.runs([options] {
    require(!options->prompt.empty() || !options->prompt_file.empty(), "generate needs --prompt or --prompt-file");
    run_generate(*options);
  });
}

void add_data(CLI::App& program) {
  const auto options = std::make_shared<DataOptions>();
  Command command(program, "data", "Write needle samples in RULER's format",
                  "--task niah_single_2 --length 4k --samples 10 --tokenizer runs/demo/export --out samples.jsonl");
  command.text("--task", "TASK", "One of RULER's eight needle tasks", options->task)->required();
  command.value("--length", "L", "Tokens, with 128 for the answer", options->length, parse_length)->required();
  command.value("--samples", "N", "How many", options->samples, kPositive)->required();
  command.path("--tokenizer", "PATH", kTokenizerHelp, options->tokenizer)->required();
  command.path("--haystack", "PATH", kHaystackHelp, options->haystack);
  command.value("--seed", "S", "Seed of the samples (default: 42)", options->seed, kSeed);
  command.path("--out", "FILE", "The JSONL file to write", options->out)->required();
  command.runs([options] { run_data(*options); });
}

void add_tokenize(CLI::App& program) {
  const auto options = std::make_shared<TokenizeOptions>();
  Command command(program, "tokenize", "Print a text's token ids", "--tokenizer runs/demo/export README.md");
  command.path("FILE", "", "The text", options->file)->required();
  command.path("--tokenizer", "PATH", kTokenizerHelp, options->tokenizer)->required();
  command.runs([options] { run_tokenize(*options); });
}

void add_probe(CLI::App& program) {
  const auto options = std::make_shared<ProbeOptions>();
  Command command(program, "probe", "Write the logits, loss and gradients of one forward and backward pass",
                  "runs/demo --input tokens.json --out probe.safetensors");
  command.path("MODEL", "", kModelHelp, options->model)->required();
  command.path("--input", "FILE", R"(JSON: {"tokens": [...], "loss_positions": [...]})", options->input)->required();
  command.path("--out", "FILE", "The safetensors file to write", options->out)->required();
  command.engine(options->engine);
  command.runs([options] { run_probe(*options); });
}

void add_inspect(CLI::App& program) {
  const auto options = std::make_shared<InspectOptions>();
  Command command(program, "inspect", "Describe a checkpoint or model, and check that it is whole", "runs/demo --json");
  command.path("PATH", "", kModelHelp, options->path)->required();
  command.json(options->json);
  command.runs([options] { run_inspect(*options); });
}

void add_bench(CLI::App& program) {
  const auto options = std::make_shared<BenchOptions>();
  Command command(program, "bench", "Time a kernel, a whole step, or prefill and decode",
                  "attention --length 16k --heads 8 --kv-heads 1 --head-dim 128 --set precision=bf16");
  command.choice("KERNEL", "What to time", options->kernel, {"attention", "mamba", "linear", "step", "inference"})
      ->required();
  command.value("--length", "L", "Tokens (default: 4k)", options->length, parse_length);
  command.value("--heads", "H", "Heads (default: 8)", options->heads, kPositive);
  command.value("--kv-heads", "G", "Key and value heads (default: 1)", options->kv_heads, kPositive);
  command.value("--head-dim", "D", "Size of a head (default: 128)", options->head_dim, kPositive);
  command.value("--repeats", "N", "Runs, of which the best counts (default: 3)", options->repeats, kPositive);
  command.choice("--routing",
                 "Attention's: lopsided sends most queries to a few places, as training does (default: random)",
                 options->routing, {"random", "lopsided"});
  command.path("--recipe", "RECIPE", "The recipe whose step to time", options->recipe);
  command.flag("--profile", "Print where the step's time went, by kernel", options->profile);
  command.path("--model", "MODEL", "The model whose inference to time", options->model);
  command.json(options->json);
  command.engine(options->engine);
  command.runs_on_all_ranks([options] { run_bench(*options); });
}

void add_selftest(CLI::App& program) {
  const auto options = std::make_shared<SelftestOptions>();
  Command command(program, "selftest", "Compare every kernel on the GPU with the CPU's", "nano-lora --json");
  command.path("RECIPE", "", "Only what this recipe uses, at its sizes and precision", options->recipe);
  command.json(options->json);
  command.engine(options->engine);
  command.runs([options] { run_selftest(*options); });
}

// CLI11 does not say what a misspelt command or flag may have meant.
std::string explain(const CLI::App& program, const CLI::ParseError& error) {
  const bool has_command = !program.get_subcommands().empty();
  const CLI::App& app = has_command ? *program.get_subcommands().front() : program;
  const std::vector<std::string> unknown = app.remaining();
  if (!has_command && unknown.empty()) return "give a command\n\n" + program.help();
  if (has_command && (unknown.empty() || !unknown.front().starts_with('-'))) {
    return fmt::format("{}; see spantrain {} --help", error.what(), app.get_name());
  }
  std::vector<std::string> choices;
  for (const CLI::App* command : app.get_subcommands({})) choices.push_back(command->get_name());
  for (const CLI::Option* option : app.get_options()) {
    if (option->nonpositional()) choices.push_back(option->get_name());
  }
  return fmt::format("unknown {} '{}'; {}", unknown.front().starts_with('-') ? "flag" : "command", unknown.front(),
                     suggest(unknown.front(), choices));
}

bool output_has_no_reader() {
  pollfd output{STDOUT_FILENO, 0, 0};
  return poll(&output, 1, 0) == 1 && (output.revents & (POLLERR | POLLHUP)) != 0;
}

// As under `| head`: the reader has all that it wanted, so there is nothing to complain of.
bool is_closed_output(const std::exception& error) {
  return std::string_view(error.what()).ends_with(std::strerror(EPIPE)) && output_has_no_reader();
}

int run(int argc, char** argv) {
  CLI::App program("Trains Mamba-2 + Superlinear attention models on long contexts.", "spantrain");
  program.set_version_flag("--version", "spantrain " SPANTRAIN_VERSION " (back ends: " + back_ends() + ")");
  program.footer("Example:\n  spantrain train demo --out runs/demo");
  program.require_subcommand(1);
  program.get_formatter()->column_width(34);
  int status = 0;
  add_train(program, status);
  for (const auto add : {add_plan, add_export, add_eval, add_generate, add_data, add_tokenize, add_probe, add_inspect,
                         add_bench, add_selftest}) {
    add(program);
  }
  try {
    program.parse(argc, argv);
  } catch (const CLI::Success& request) {
    return is_first_rank() ? program.exit(request) : 0;
  } catch (const CLI::ParseError& error) {
    throw InputError("{}", explain(program, error));
  }
  // A training run's results are its files: it does not fail over its standard output.
  if (!program.got_subcommand("train") && !output_has_no_reader()) flush_output();
  return status;
}

// Otherwise the first files to be opened would get these numbers, and with them all that is printed.
void fill_closed_streams() {
  for (const int stream : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    if (fcntl(stream, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }
}

// An idle OpenMP worker spins for many milliseconds by default. Where anything else wants a core, it spins in the place
// of the worker that it waits for, and steps get ten times slower. The runtime reads its settings as it is loaded,
// so changing this one takes a restart.
void restart_with_short_spins(char** argv) {
  if (std::getenv("GOMP_SPINCOUNT") != nullptr || std::getenv("OMP_WAIT_POLICY") != nullptr) return;
  std::error_code unknown;
  const std::filesystem::path program = std::filesystem::read_symlink("/proc/self/exe", unknown);
  // Not through a loader or an emulator that was started by name.
  if (unknown || program.filename() != std::filesystem::path(argv[0]).filename()) return;
  if (setenv("GOMP_SPINCOUNT", "3000", 1) == 0) execv(program.c_str(), argv);
}

}  // namespace
}  // namespace spantrain

int main(int argc, char** argv) {
  spantrain::fill_closed_streams();
  spantrain::restart_with_short_spins(argv);
  std::signal(SIGPIPE, SIG_IGN);  // a closed log must not cost an evaluation or an export
  std::signal(SIGXFSZ, SIG_IGN);  // a limit on file size then fails the write, as a full disk does
  int status = 0;
  try {
    spantrain::start_ranks();
    spantrain::share_cores();
    spantrain::prefer_gpu(spantrain::world().local_rank);
    status = spantrain::run(argc, argv);
  } catch (const std::exception& error) {
    // With several ranks, the others may be waiting for this one.
    const bool ends_quietly = spantrain::world().size == 1 && spantrain::is_closed_output(error);
    if (!ends_quietly) status = spantrain::report_failure(error);
  }
  std::fflush(stdout);  // once any rank has left with a status other than 0, the launcher kills the rest
  spantrain::finish_ranks();
  return status;
}
