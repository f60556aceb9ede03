// How a command declares its flags. This wraps CLI11, whose headers are slow to compile and stay in command.cpp.
#pragma once

#include <charconv>
#include <cmath>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "core/error.h"
#include "core/index.h"
#include "core/paths.h"
#include "core/text.h"

namespace CLI {
class App;
class Option;
}  // namespace CLI

namespace spantrain::inline cli {

inline constexpr const char* kModelHelp = "A run folder, a checkpoint file, a Hugging Face folder or hf://OWNER/NAME";
inline constexpr const char* kRecipeHelp = "A YAML file, or the name of a shipped recipe such as demo";
inline constexpr const char* kTokenizerHelp = "A tokenizer.json, a folder that holds one, or hf://OWNER/NAME";
inline constexpr const char* kHaystackHelp = "The text to hide needles in: a file, a folder or RULER's essay JSON";

// Returns a parser for numbers of at least `least`. A leading 0 does not make a number octal.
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
inline Index parse_positive(const std::string& text) { return at_least<Index>(1)(text); }
inline std::uint64_t parse_seed(const std::string& text) { return at_least<std::uint64_t>(0)(text); }
std::string not_empty(const std::string& text);

// The flags of every command that runs a model. --threads has been applied by the time that a command runs.
struct EngineOptions {
  std::string device = "auto";
  std::vector<std::string> sets;  // KEY=VALUE
};

class Flag {
 public:
  explicit Flag(CLI::Option* option) : option_(option) {}

  Flag required() const;
  Flag excludes(Flag other) const;
  Flag repeatable() const;
  Flag takes_many() const;  // for a positional argument
  Flag value_is_optional() const;

 private:
  CLI::Option* option_;
};

// The whole command line.
class Program {
 public:
  explicit Program(const std::string& version);
  ~Program();

  // Parses the arguments that follow the program's name, runs their command, and returns the exit status.
  int run(const std::vector<std::string>& arguments);
  // For a command that ends with a status other than 0 without having failed.
  void set_status(int status) { status_ = status; }

 private:
  friend class Command;

  struct Action {
    std::function<void()> run;
    bool is_on_all_ranks = false;
  };

  std::unique_ptr<CLI::App> app_;
  std::map<const CLI::App*, Action> actions_;  // by command
  int threads_ = 0;                            // of --threads, which overrides the rank's share of the cores
  int status_ = 0;
};

// One command's flags. A flag that is not given leaves its target as it was. A name without dashes is positional.
class Command {
 public:
  Command(Program& program, const std::string& name, const std::string& purpose, const std::string& example);

  // Calls take(text) for each value. If that throws an InputError, the flag's name is added to the message.
  Flag each(const std::string& flag, const std::string& kind, const std::string& help,
            const std::function<void(const std::string&)>& take);

  template <class Target, class Parse>
  Flag value(const std::string& flag, const std::string& kind, const std::string& help, Target& target, Parse parse) {
    return each(flag, kind, help, [&target, parse](const std::string& text) { target = parse(text); });
  }

  template <class Target>
  Flag text(const std::string& flag, const std::string& kind, const std::string& help, Target& target) {
    return value(flag, kind, help, target, not_empty);
  }

  // Expands a leading tilde, which a shell does not do in --out=~/x.
  template <class Target>
  Flag path(const std::string& flag, const std::string& kind, const std::string& help, Target& target) {
    return value(flag, kind, help, target,
                 [](const std::string& given) { return expand_home(not_empty(given)).string(); });
  }

  Flag choice(const std::string& flag, const std::string& help, std::string& target,
              const std::vector<std::string>& choices);

  // A flag that takes a comma-separated list, and may be repeated.
  template <class Item, class Parse>
  Flag list(const std::string& flag, const std::string& kind, const std::string& help, std::vector<Item>& items,
            Parse parse) {
    const auto take = [&items, parse](const std::string& given) {
      for (const std::string_view item : split(given, ",")) items.emplace_back(parse(trim(item)));
    };
    return each(flag, kind, help, take).repeatable();
  }

  void flag(const std::string& name, const std::string& help, bool& target);
  void json(bool& target) { flag("--json", "Print JSON", target); }
  void engine(EngineOptions& options);

  // Under a launcher, the process of rank 0 runs `action` without starting MPI, and the others exit at once.
  void runs(const std::function<void()>& action);
  void runs_on_all_ranks(std::function<void()> action);

 private:
  Program& program_;
  CLI::App* app_;
};

// Whether standard output is a pipe whose reader has left.
bool output_has_no_reader();

}  // namespace spantrain::inline cli
