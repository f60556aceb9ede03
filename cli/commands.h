// The program's commands. Each has a file of its name, which declares its flags and runs it.
#pragma once

#include <string>
#include <vector>

#include "cli/command.h"

namespace spantrain::inline cli {

void add_train(Program& program);
void add_plan(Program& program);
void add_preview(Program& program);
void add_export(Program& program);
void add_eval(Program& program);
void add_compare(Program& program);
void add_generate(Program& program);
void add_chat(Program& program);
void add_serve(Program& program);
void add_data(Program& program);
void add_tokenize(Program& program);
void add_probe(Program& program);
void add_inspect(Program& program);
void add_bench(Program& program);
void add_selftest(Program& program);

// Runs the command that `arguments` name, and returns its exit status. A command fails by throwing (core/error.h).
int run_command_line(const std::vector<std::string>& arguments);

}  // namespace spantrain::inline cli
