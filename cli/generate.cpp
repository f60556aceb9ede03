#include <unistd.h>

#include <cmath>

#include "cli/commands.h"
#include "config/node.h"
#include "core/terminal.h"
#include "core/text.h"
#include "core/utf8.h"
#include "data/prompt_template.h"
#include "inference/devices.h"
#include "inference/explanation.h"
#include "inference/open_model.h"

namespace spantrain::inline cli {
namespace {

struct GenerateOptions {
  std::filesystem::path model;
  std::string prompt;
  std::filesystem::path prompt_file;
  Index max_new_tokens = 128;
  double temperature = 0;  // 0 is greedy
  std::uint64_t seed = 1;
  EngineOptions engine;
  bool chat = false;
  bool explain = false;
};

// Prints generated text. It is filtered only for a terminal: a pipe or a file gets it unchanged.
void show(std::string_view text) {
  fmt::print("{}", isatty(STDOUT_FILENO) == 1 ? printable(text) : std::string(text));
  flush_output();
}

void run_generate(const GenerateOptions& options) {
  require(std::isfinite(options.temperature) && options.temperature >= 0, "--temperature must be 0 or more");
  require(options.max_new_tokens >= 0, "--max-new-tokens must be 0 or more");
  std::string prompt = options.prompt_file.empty() ? options.prompt : read_text(options.prompt_file);
  require(valid_utf8_prefix(prompt) == prompt.size(), "the prompt is not valid UTF-8");
  const OpenedModel opened = open_model(options.model, open_device(options.engine.device), options.engine.sets);
  const Tokenizer tokenizer = opened.tokenizer();
  // A prompt is continued as it is, unless the command line itself names a template.
  const bool names_template = sets_key(options.engine.sets, "data.template");
  const std::string& name = opened.settings.data.prompt_template;
  const PromptTemplate own(options.chat ? "model" : name, tokenizer);
  if (options.chat) {
    prompt = own.is_applied_to(prompt) ? own.apply(prompt) : chat_prompt(tokenizer, prompt);
  } else {
    prompt = names_template ? own.apply(prompt) : own.with_begin_text(prompt);
  }
  const std::vector<Index> tokens = tokenizer.encode(prompt);
  opened.warn_of_unreachable_keys(std::ssize(tokens));

  Utf8Stream text;
  GenerationOptions generation;
  generation.max_new_tokens = options.max_new_tokens;
  generation.temperature = options.temperature;
  generation.seed = options.seed;
  generation.skip_unread_rows = opened.settings.skip_unread_rows;
  generation.end_of_turn = own.end_of_any_turn();
  generation.on_token = [&](Index token) { show(text.push(tokenizer.bytes_of(token))); };
  std::vector<Choice> choices;
  if (options.explain) generation.choices = &choices;
  generate(*opened.model, tokens, generation);
  show(text.finish() + "\n");
  if (options.explain) fmt::print("\n{}", explain_choices(tokenizer, tokens, choices));
}

}  // namespace

void add_generate(Program& program) {
  const auto options = std::make_shared<GenerateOptions>();
  Command command(program, "generate", "Generate text from a prompt",
                  "runs/demo --prompt-file prompt.txt --max-new-tokens 16");
  command.path("MODEL", "", kModelHelp, options->model).required();
  const Flag prompt = command.text("--prompt", "TEXT", "The prompt", options->prompt);
  command.path("--prompt-file", "FILE", "A file that holds the prompt", options->prompt_file).excludes(prompt);
  command.value("--max-new-tokens", "N", "The most tokens to generate (default: 128)", options->max_new_tokens,
                at_least<Index>(0));
  command.value("--temperature", "T", "Sampling temperature (default: 0, which is greedy decoding)",
                options->temperature, at_least(0.0));
  command.value("--seed", "S", "Random seed for sampling", options->seed, parse_seed);
  command.flag("--chat", "Put the prompt in the model's chat template, as a user's message", options->chat);
  command.flag("--explain", "Also show the spans that each layer and head chose, with their text", options->explain);
  command.engine(options->engine);
  command.runs([options] {
    require(!options->prompt.empty() || !options->prompt_file.empty(), "generate needs --prompt or --prompt-file");
    run_generate(*options);
  });
}

}  // namespace spantrain::inline cli
