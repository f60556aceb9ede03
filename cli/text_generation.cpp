#include "cli/text_generation.h"

#include <unistd.h>

#include "core/terminal.h"

namespace spantrain::inline cli {

std::string parse_text(const std::string& text) {
  require(valid_utf8_prefix(text) == text.size(), "the value is not valid UTF-8");
  return not_empty(text);
}

void add_sampling_flags(Command& command, CompletionOptions& options) {
  Index& most = options.generation.max_new_tokens;
  Sampling& sampling = options.generation.sampling;
  command.value("--max-new-tokens", "N", fmt::format("The most tokens to generate (default: {})", most), most,
                at_least<Index>(0));
  command.value("--temperature", "T", "Sampling temperature (default: 0, which is greedy decoding)",
                sampling.temperature, at_least(0.0));
  command.value("--top-k", "K", "Sample from the K likeliest tokens (default: 0, which is all)", sampling.top_k,
                at_least<Index>(0));
  command.value("--top-p", "P", "Sample from the likeliest tokens that add up to probability P (default: 1)",
                sampling.top_p, [](const std::string& text) {
                  const double share = at_least(0.0)(text);
                  require(share <= 1, "'{}' is not a probability from 0 to 1", text);
                  return share;
                });
  command.value("--seed", "S", "Random seed for sampling", sampling.seed, parse_seed);
  command
      .each("--stop", "TEXT", "Stop before this text; repeatable",
            [&options](const std::string& text) { options.stops.push_back(parse_text(text)); })
      .repeatable();
}

void warn_of_idle_sampling(const Sampling& sampling) {
  if (sampling.temperature == 0 && (sampling.top_k > 0 || sampling.top_p < 1))
    log_line("warning: --top-k and --top-p change nothing at temperature 0; add --temperature 1 to sample");
}

void add_reuse_flag(Command& command, std::string& reuse) {
  command.choice("--reuse", "How much of an earlier prompt's state to reuse (default: longest in fp32, exact in bf16)",
                 reuse, {"auto", "longest", "exact"});
}

SessionOptions session_options(const OpenedModel& opened, std::string_view reuse) {
  // Rounding to bf16 is coarse enough to change tokens often.
  const bool exact = reuse == "exact" || (reuse == "auto" && opened.model->tuning().precision != DType::fp32);
  return reusable_session(opened.model->device(), exact ? Reuse::exact : Reuse::longest,
                          opened.settings.skip_unread_rows);
}

void show_generated(std::string_view text) {
  fmt::print("{}", isatty(STDOUT_FILENO) == 1 ? printable(text) : std::string(text));
  flush_output();
}

}  // namespace spantrain::inline cli
