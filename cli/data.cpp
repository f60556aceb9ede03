// spantrain data: samples of a task in RULER's format.
#include "cli/commands.h"
#include "cli/qa_flag.h"
#include "core/files.h"
#include "core/terminal.h"
#include "core/text.h"
#include "data/ruler_generator.h"
#include "inference/read_model.h"

namespace spantrain::inline cli {
namespace {

struct DataOptions {
  std::string task;
  Index length = 0;
  Index samples = 0;
  std::filesystem::path tokenizer;
  std::filesystem::path haystack;
  std::vector<std::filesystem::path> qa;
  std::uint64_t seed = 42;
  std::string wording{kRulerWording};
  std::filesystem::path out;
};

void run_data(const DataOptions& options) {
  require(options.samples > 0, "--samples must be 1 or more, not {}", options.samples);
  std::error_code absent;
  std::vector<std::filesystem::path> inputs = options.qa;
  inputs.insert(inputs.end(), {options.haystack, options.tokenizer, options.tokenizer / "tokenizer.json"});
  for (const std::filesystem::path& input : inputs) {
    require(!std::filesystem::equivalent(options.out, input, absent),
            "--out {} is one of the inputs; name another file", options.out.string());
  }
  DataSettings settings;
  settings.tasks = {{options.task}};
  settings.haystack = options.haystack;
  settings.qa = options.qa;
  const ProsePart part = options.haystack.empty() ? ProsePart::held_out : ProsePart::whole;
  const RulerGenerator generator(settings, part, open_tokenizer(options.tokenizer), options.seed, options.wording);
  generator.check_length(options.task, options.length);
  for (const std::string& warning : generator.warnings()) log_line(warning);

  AtomicFile file(options.out);
  for (Index number = 0; number < options.samples; ++number) {
    file.write(generator.sample(options.task, options.length, number).json + "\n");
  }
  file.commit();
  log_line(fmt::format("wrote {} of {} at {} to {}",
                       options.samples == 1 ? "1 sample" : fmt::format("{} samples", options.samples), options.task,
                       format_length(options.length), options.out.string()));
}

}  // namespace

void add_data(Program& program) {
  const auto options = std::make_shared<DataOptions>();
  Command command(program, "data", "Generate samples of a task in RULER's JSONL format",
                  "--task niah_single_2 --length 4k --samples 10 --tokenizer runs/demo/export --out samples.jsonl");
  command.text("--task", "TASK", "One of RULER's 13 tasks, such as niah_single_2 or vt", options->task).required();
  command
      .value("--length", "L", "Tokens per sample, including those reserved for the answer", options->length,
             parse_length)
      .required();
  command.value("--samples", "N", "Number of samples to write", options->samples, parse_positive).required();
  command.path("--tokenizer", "PATH", kTokenizerHelp, options->tokenizer).required();
  command.path("--haystack", "PATH", kHaystackHelp, options->haystack);
  add_qa_flag(command, options->qa);
  command.text("--wording", "NAME", "The set of sentences for needles and questions (default: ruler)",
               options->wording);
  command.value("--seed", "S", "Random seed for the samples (default: 42)", options->seed, parse_seed);
  command.path("--out", "FILE", "The JSONL file to write", options->out).required();
  command.runs([options] { run_data(*options); });
}

}  // namespace spantrain::inline cli
