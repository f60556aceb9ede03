#include "cli/commands.h"
#include "core/terminal.h"
#include "trainer/report/comparison.h"

namespace spantrain::inline cli {
namespace {

struct CompareOptions {
  std::vector<std::filesystem::path> runs;
  std::filesystem::path out;
};

}  // namespace

void add_compare(Program& program) {
  const auto options = std::make_shared<CompareOptions>();
  Command command(program, "compare", "Put the curves, scores and settings of several runs side by side in one page",
                  "runs/demo runs/branch --out comparison.html");
  const auto add_run = [options](const std::string& folder) {
    options->runs.push_back(expand_home(not_empty(folder)));
  };
  command.each("RUN", "", "Run folders, or folders that eval wrote", add_run).takes_many().required();
  command.path("--out", "FILE.html", "The page to write", options->out).required();
  command.runs([options] {
    write_comparison(options->runs, options->out);
    fmt::print("{}\n", printable_line(options->out.string()));
  });
}

}  // namespace spantrain::inline cli
