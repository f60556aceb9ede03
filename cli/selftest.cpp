#include <algorithm>
#include <cmath>
#include <system_error>

#include "cli/commands.h"
#include "cli/kernel_benchmark.h"
#include "core/text.h"
#include "inference/devices.h"
#include "inference/read_model.h"
#include "trainer/run/load_recipe.h"

namespace spantrain::inline cli {
namespace {

struct SelftestOptions {
  std::string recipe;
  bool json = false;
  bool bench = false;
  std::optional<Index> length;  // of the benchmark's sequence
  EngineOptions engine;
};

using selftest::Finding;

Device gpu_to_test(const std::string& name) {
  require(name != "cpu", "--device cpu: selftest compares a GPU's kernels with the CPU's, so it needs a GPU");
  require(why_no_gpu().empty(), "selftest needs a GPU to compare with the CPU, but {}", why_no_gpu());
  return choose_device("cuda");
}

ModelConfig config_of(const Recipe& recipe) {
  return recipe.model_json.empty() ? read_model_config(recipe.model_from) : recipe.model;
}

std::vector<Finding> findings_for(const SelftestOptions& options, Device gpu) {
  if (options.recipe.empty()) {
    constexpr DType kPrecisions[] = {DType::fp32, DType::bf16};
    return selftest::compare_kernels(gpu, selftest::standard_sizes(), kPrecisions);
  }
  const Recipe recipe = load_recipe_for_sizes(options.recipe, options.engine.sets);
  return test_for_recipe(gpu, recipe, config_of(recipe));
}

void print_findings_as_json(Device gpu, std::span<const Finding> findings) {
  std::vector<std::string> kernels;
  for (const Finding& finding : findings) {
    kernels.push_back(fmt::format(R"({{"kernel": "{}", "precision": "{}", "error": {}, "limit": {}, )"
                                  R"("sizes": "{}", "repeats": {}, "passed": {}}})",
                                  finding.kernel, name_of(finding.precision),
                                  std::isfinite(finding.error) ? fmt::format("{:.3g}", finding.error) : "null",
                                  finding.limit, finding.sizes, finding.repeats, finding.passed()));
  }
  fmt::print("{{\"device\": \"{}\", \"passed\": {}, \"kernels\": [{}]}}\n", describe(gpu),
             std::ranges::all_of(findings, &Finding::passed), join(kernels, ", "));
}

std::string verdict_on(const Finding& finding) {
  if (finding.error > finding.limit) return "FAILED at " + finding.sizes;
  return finding.repeats ? "ok" : "FAILED: a second run gave other bits";
}

void print_findings(Device gpu, std::span<const Finding> findings) {
  fmt::print("{}, against {}\n\n{:<36} {:>8} {:>8}\n", describe(gpu), describe(Device::cpu), "", "error", "limit");
  for (const Finding& finding : findings) {
    fmt::print("{:<31} {} {:>8.2g} {:>8.2g}  {}\n", finding.kernel, name_of(finding.precision), finding.error,
               finding.limit, verdict_on(finding));
  }
}

// A GPU that computes wrong results fails before it is timed.
void run_benchmark(const SelftestOptions& options) {
  const Device device = open_device(options.engine.device);
  const bool is_gpu = device == Device::cuda;
  const std::string name = !options.recipe.empty() ? options.recipe : is_gpu ? "nano-extended" : "nano-mini";
  const Recipe recipe = load_recipe_for_sizes(name, options.engine.sets);
  const ModelConfig config = config_of(recipe);
  check_device(device, recipe, config);
  const KernelBenchmark benchmark =
      benchmark_kernels(device, recipe, config, options.length.value_or(is_gpu ? 16384 : 4096));
  fmt::print("{}", options.json ? benchmark.json() : benchmark.table());
}

void run_selftest(const SelftestOptions& options) {
  if (options.bench) return run_benchmark(options);
  require(!options.length, "--length is for --bench");
  require(!options.recipe.empty() || options.engine.sets.empty(), "--set changes a recipe; name one");
  const Device gpu = gpu_to_test(options.engine.device);
  const std::vector<Finding> findings = findings_for(options, gpu);
  try {
    (options.json ? print_findings_as_json : print_findings)(gpu, findings);
  } catch (const std::system_error&) {
    ensure_passed(gpu, findings);  // a closed pipe must not hide the verdict
    throw;
  }
  std::fflush(stdout);  // so that the error comes last
  ensure_passed(gpu, findings);
}

}  // namespace

void add_selftest(Program& program) {
  const auto options = std::make_shared<SelftestOptions>();
  Command command(program, "selftest", "Check each GPU kernel's results against the CPU kernel's", "nano-lora --json");
  command.path("RECIPE", "", "Check only the kernels that this recipe uses, at its sizes and precision",
               options->recipe);
  command.flag("--bench", "Time each kernel of a training step, as a share of the device's peak", options->bench);
  command.value("--length", "L", "Tokens in the step of --bench (default: 16k on a GPU, 4k on the CPU)",
                options->length, parse_length);
  command.json(options->json);
  command.engine(options->engine);
  command.runs([options] { run_selftest(*options); });
}

}  // namespace spantrain::inline cli
