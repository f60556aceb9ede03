// Runs the spantrain program as a user would.
#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <vector>

#include "tests/support/files.h"

namespace spantrain::testing {

using Words = std::vector<std::string>;

struct Outcome {
  int status = 0;  // the exit status, or minus the signal that killed it
  std::string out;
  std::string errors;

  bool says(std::string_view text) const { return errors.find(text) != std::string::npos; }
};

// Killed, if it is still running at the end of its scope.
class RunningProgram {
 public:
  explicit RunningProgram(Words arguments);
  ~RunningProgram();
  RunningProgram(const RunningProgram&) = delete;
  RunningProgram& operator=(const RunningProgram&) = delete;

  // Until the file is there and not empty. Throws if the program ends first.
  void wait_for(const std::filesystem::path& file) const;
  void send(int signal) const;
  Outcome finish();

 private:
  ScratchFolder streams_;
  pid_t id_ = 0;
};

Outcome run_program(Words arguments);

}  // namespace spantrain::testing
