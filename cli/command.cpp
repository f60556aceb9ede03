#include "cli/command.h"

#include <poll.h>
#include <unistd.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>

#include "config/rank_timeout.h"
#include "core/terminal.h"
#include "distributed/ranks.h"
#include "inference/model_source.h"
#include "kernels/collectives/watchdog.h"
#include "kernels/threads.h"

namespace spantrain::inline cli {
namespace {

constexpr Index kMostThreads = 4096;

// Explains a parse error. Unlike CLI11, it suggests what a misspelt command or flag may have meant.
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

}  // namespace

std::string not_empty(const std::string& text) {
  require(!text.empty(), "the value is empty");
  return text;
}

Flag Flag::required() const { return Flag(option_->required()); }
Flag Flag::excludes(Flag other) const { return Flag(option_->excludes(other.option_)); }
Flag Flag::repeatable() const { return Flag(option_->take_all()); }
Flag Flag::takes_many() const { return Flag(option_->expected(1, -1)->allow_extra_args()); }
Flag Flag::value_is_optional() const { return Flag(option_->type_size(0, 1)); }

Program::Program(const std::string& version)
    : app_(std::make_unique<CLI::App>("Gives language models Superlinear attention, and trains them on long contexts.",
                                      "spantrain")) {
  app_->set_version_flag("--version", version);
  app_->footer("Example:\n  spantrain train demo --out runs/demo");
  app_->require_subcommand(1);
  app_->get_formatter()->column_width(34);
}

Program::~Program() = default;

int Program::run(const std::vector<std::string>& arguments) {
  std::optional<InputError> refusal;
  try {
    app_->parse(std::vector(arguments.rbegin(), arguments.rend()));  // CLI11 takes them from the back
  } catch (const CLI::Success& request) {
    return launcher_rank() == 0 ? app_->exit(request) : 0;
  } catch (const CLI::ParseError& error) {
    refusal = InputError("{}", explain(*app_, error));
  } catch (const InputError& error) {
    refusal = error;
  }
  const Action action = app_->get_subcommands().empty() ? Action() : actions_.at(app_->get_subcommands().front());
  if (!action.is_on_all_ranks && launcher_rank() != 0) return 0;
  if (action.is_on_all_ranks) join_ranks();  // even to refuse the flags, which the other ranks may have accepted
  if (refusal) throw InputError(*refusal);
  if (threads_ > 0) set_thread_count(threads_);
  action.run();
  // `train` writes its results to files, so a failed write to standard output must not fail it.
  if (!app_->got_subcommand("train") && !output_has_no_reader()) flush_output();
  return status_;
}

Command::Command(Program& program, const std::string& name, const std::string& purpose, const std::string& example)
    : program_(program), app_(program.app_->add_subcommand(name, purpose)) {
  app_->footer(fmt::format("Example:\n  spantrain {} {}", name, example));
}

Flag Command::each(const std::string& flag, const std::string& kind, const std::string& help,
                   const std::function<void(const std::string&)>& take) {
  const auto take_all = [flag, take](const CLI::results_t& texts) {
    try {
      for (const std::string& text : texts) take(text);
    } catch (const InputError& error) {
      throw InputError("{}: {}", flag, error.what());
    }
    return true;
  };
  return Flag(app_->add_option(flag, take_all, help)->type_name(kind));
}

Flag Command::choice(const std::string& flag, const std::string& help, std::string& target,
                     const std::vector<std::string>& choices) {
  return value(flag, join(choices, "|"), help, target, [choices](const std::string& given) {
    require(std::ranges::count(choices, given) > 0, "unknown value '{}'; {}", given,
            given == "gpu" ? "a GPU is 'cuda'" : suggest(given, choices));
    return given;
  });
}

void Command::flag(const std::string& name, const std::string& help, bool& target) {
  app_->add_flag(name, target, help);
}

void Command::engine(EngineOptions& options) {
  choice("--device", "The device to compute on (default: auto)", options.device, {"auto", "cpu", "cuda"});
  each("--threads", "N", "CPU threads per rank (default: the cores, divided among the ranks)",
       [&program = program_](const std::string& given) {
         const Index count = at_least<Index>(0)(given);
         require(count <= kMostThreads, "{} is more than the limit of {}", count, kMostThreads);
         program.threads_ = static_cast<int>(count);
       });
  each("--set", "KEY=VALUE", "Override a recipe key, as in attention.top_k=3; repeatable",
       [&options](const std::string& given) {
         options.sets.push_back(given);
         // This one applies while the ranks start, before any recipe is read.
         std::vector<std::string> alone{given};
         if (const auto timeout = take_set(alone, "rank_timeout")) set_rank_timeout(parse_rank_timeout(*timeout));
       })
      .repeatable();
}

void Command::runs(const std::function<void()>& action) { program_.actions_[app_] = {action, false}; }

void Command::runs_on_all_ranks(std::function<void()> action) { program_.actions_[app_] = {std::move(action), true}; }

bool output_has_no_reader() {
  pollfd output{STDOUT_FILENO, 0, 0};
  return poll(&output, 1, 0) == 1 && (output.revents & (POLLERR | POLLHUP)) != 0;
}

}  // namespace spantrain::inline cli
