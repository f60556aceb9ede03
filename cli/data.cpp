// spantrain data: needle samples in RULER's format.
#include "cli/commands.h"
#include "core/files.h"
#include "core/terminal.h"
#include "core/text.h"
#include "data/ruler_generator.h"

namespace spantrain {

void run_data(const DataOptions& options) {
  require(options.samples > 0, "--samples must be 1 or more, not {}", options.samples);
  std::error_code absent;
  for (const std::filesystem::path& input :
       {options.haystack, options.tokenizer, options.tokenizer / "tokenizer.json"}) {
    require(!std::filesystem::equivalent(options.out, input, absent),
            "--out {} is one of the inputs; name another file", options.out.string());
  }
  DataSettings settings;
  settings.tasks = {{options.task}};
  settings.haystack = options.haystack;
  const ProsePart part = options.haystack.empty() ? ProsePart::held_out : ProsePart::whole;
  const RulerGenerator generator(settings, part, Tokenizer::from_file(options.tokenizer), options.seed);
  generator.check_length(options.task, options.length);

  AtomicFile file(options.out);
  for (Index number = 0; number < options.samples; ++number) {
    file.write(generator.sample(options.task, options.length, number).json + "\n");
  }
  file.commit();
  log_line(fmt::format("wrote {} of {} at {} to {}",
                       options.samples == 1 ? "1 sample" : fmt::format("{} samples", options.samples), options.task,
                       format_length(options.length), options.out.string()));
}

}  // namespace spantrain
