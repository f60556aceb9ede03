#include "cli/commands.h"
#include "cli/text_generation.h"
#include "config/node.h"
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
  CompletionOptions completion;
  EngineOptions engine;
  bool chat = false;
  bool explain = false;
};

void run_generate(const GenerateOptions& options) {
  warn_of_idle_sampling(options.completion.generation.sampling);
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

  CompletionOptions asked = options.completion;
  asked.generation.end_of_turn = own.end_of_any_turn();
  std::vector<Choice> choices;
  if (options.explain) asked.generation.choices = &choices;
  Session session(*opened.model, {.skip_unread_rows = opened.settings.skip_unread_rows},
                  starting_capacity(std::ssize(tokens), asked.generation.max_new_tokens));
  Completion completion(session, tokenizer, tokens, asked);
  for (CompletionPiece piece; !piece.finish;) {
    piece = completion.step();
    show_generated(piece.text);
  }
  show_generated("\n");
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
  add_sampling_flags(command, options->completion);
  command.flag("--chat", "Put the prompt in the model's chat template, as a user's message", options->chat);
  command.flag("--explain", "Also show the spans that each layer and head chose, with their text", options->explain);
  command.engine(options->engine);
  command.runs([options] {
    require(!options->prompt.empty() || !options->prompt_file.empty(), "generate needs --prompt or --prompt-file");
    run_generate(*options);
  });
}

}  // namespace spantrain::inline cli
