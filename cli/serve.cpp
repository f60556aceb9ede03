#include <cstdlib>

#include "cli/commands.h"
#include "cli/text_generation.h"
#include "core/terminal.h"
#include "core/units.h"
#include "inference/devices.h"
#include "inference/server/api.h"
#include "trainer/run/stop.h"

namespace spantrain::inline cli {
namespace {

constexpr const char* kKeyVariable = "SPANTRAIN_API_KEY";
constexpr Index kLeastBodyBytes = Index{8} << 20;
constexpr Index kBodyBytesPerToken = 16;
constexpr Index kSpareConnections = 64;  // for refusals and /health while the queue is full
constexpr Index kMostParallel = 256;
constexpr Index kLongestQueue = 512;  // with the others, within the 1024 descriptors that select() can watch

struct ServeOptions {
  std::filesystem::path model;
  std::string host = "127.0.0.1";
  Index port = 8000;
  std::string key;
  std::string name;
  Index max_length = Index{128} << 10;
  std::optional<Index> cache_bytes;
  std::string reuse = "auto";
  SchedulerOptions scheduler;
  EngineOptions engine;
};

auto whole_within(Index least, Index most) {
  return [least, most](const std::string& text) {
    const Index value = at_least(least)(text);
    require(value <= most, "{} is more than the limit of {}", value, most);
    return value;
  };
}

// Anything else would not survive a header, and every request would be refused.
std::string parse_api_key(const std::string& key) {
  const auto is_safe = [](char letter) { return letter >= ' ' && letter <= '~' && letter != '%'; };
  require(std::ranges::all_of(not_empty(key), is_safe) && trim(key) == key,
          "an API key may hold only printable ASCII other than %, and no space at either end");
  return key;
}

std::string api_key_of(const ServeOptions& options) {
  const char* from_environment = std::getenv(kKeyVariable);
  if (!options.key.empty() || from_environment == nullptr) return options.key;
  try {
    return parse_api_key(from_environment);
  } catch (const InputError& error) {
    throw InputError("{}: {}", kKeyVariable, error.what());
  }
}

// MODEL as it was typed, without hf:// or a last slash.
std::string served_name(const ServeOptions& options) {
  if (!options.name.empty()) return options.name;
  std::string name = options.model.string();
  if (name.starts_with("hf://")) name = replace_all(name, "hf://", "");
  while (name.size() > 1 && name.ends_with('/')) name.pop_back();
  return name;
}

void run_serve(const ServeOptions& options) {
  const std::string key = api_key_of(options);
  HttpServer http(options.host, static_cast<int>(options.port));  // first, since loading a model can take minutes
  if (const std::string warning = exposure_warning(http.address(), !key.empty()); !warning.empty())
    log_line("warning: " + warning);

  const Device device = open_device(options.engine.device);
  const OpenedModel opened = open_model(options.model, device, options.engine.sets);
  const ServedModel model{served_name(options), PromptEncoder(opened, options.engine.sets),
                          opened.model->config().vocab_size, options.max_length};
  if (!model.encoder.chat_warning().empty()) log_line("warning: " + model.encoder.chat_warning());
  opened.warn_of_unreachable_keys(options.max_length);

  SchedulerOptions scheduling = options.scheduler;
  scheduling.session = session_options(opened, options.reuse);
  scheduling.cache_bytes = options.cache_bytes.value_or((memory_capacity(device) - memory_use(device).current) / 2);
  Scheduler scheduler(*opened.model, model.encoder.tokenizer(), scheduling);
  const HttpLimits limits{std::max(kLeastBodyBytes, checked_product(kBodyBytesPerToken, options.max_length)),
                          scheduling.parallel + scheduling.queue + kSpareConnections};
  log_line(fmt::format("limits: {} tokens and {} a request; {} running and {} waiting; {} of cache",
                       format_length(options.max_length), format_bytes(limits.body_bytes), scheduling.parallel,
                       scheduling.queue, format_bytes(scheduling.cache_bytes)));

  catch_stop_signals();
  const auto serving = http.start(limits, Api(model, scheduler, key));
  log_line(fmt::format("serving {} at {}/v1", model.name, http.url()));
  scheduler.run([] { return stop_signal() != 0; });
}

}  // namespace

void add_serve(Program& program) {
  const auto options = std::make_shared<ServeOptions>();
  Command command(program, "serve", "Serve a model through OpenAI's API",
                  "hf://HuggingFaceTB/SmolLM2-135M-Instruct --port 8000");
  command.path("MODEL", "", kModelHelp, options->model).required();
  command.text("--host", "ADDRESS", "The address to listen on (default: 127.0.0.1, which is this machine alone)",
               options->host);
  command.value("--port", "N", "The port; 0 takes any free one (default: 8000)", options->port, whole_within(0, 65535));
  command.value("--api-key", "KEY", fmt::format("The key that clients must send (default: ${}, or none)", kKeyVariable),
                options->key, parse_api_key);
  command.value("--name", "NAME", "The model's name in the API (default: MODEL)", options->name, parse_text);
  command.value("--max-length", "L", "The most tokens of a prompt and its answer (default: 128k)", options->max_length,
                parse_length);
  command.value("--cache-memory", "SIZE",
                "Memory for the state of requests, as in 8G; 0 reuses none (default: half of what the weights leave)",
                options->cache_bytes, [](const std::string& text) {
                  const Index bytes = text == "0" ? 0 : parse_bytes(text);
                  require(bytes == 0 || bytes >= 1024, "'{}' needs a unit, as in {}G", text, text);
                  return bytes;
                });
  command.value("--parallel", "N", "Requests that take turns on the model (default: 8)", options->scheduler.parallel,
                whole_within(1, kMostParallel));
  command.value("--queue", "N", "Further requests that may wait (default: 64)", options->scheduler.queue,
                whole_within(0, kLongestQueue));
  add_reuse_flag(command, options->reuse);
  command.flag("--log-requests", "Print a line for each completion", options->scheduler.logs_requests);
  command.engine(options->engine);
  command.runs([options] { run_serve(*options); });
}

}  // namespace spantrain::inline cli
