#include "cli/commands.h"

#include "inference/devices.h"

namespace spantrain::inline cli {

int run_command_line(const std::vector<std::string>& arguments) {
  Program program("spantrain " SPANTRAIN_VERSION " (back ends: " + back_ends() + ")");
  // In the order of --help.
  add_train(program);
  add_plan(program);
  add_preview(program);
  add_export(program);
  add_eval(program);
  add_compare(program);
  add_generate(program);
  add_chat(program);
  add_serve(program);
  add_data(program);
  add_tokenize(program);
  add_probe(program);
  add_inspect(program);
  add_bench(program);
  add_selftest(program);
  return program.run(arguments);
}

}  // namespace spantrain::inline cli
