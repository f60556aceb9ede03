#include "tests/trainer/program.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <cstring>

#include "core/error.h"
#include "core/files.h"

namespace spantrain::testing {

RunningProgram::RunningProgram(Words arguments) {
  arguments.insert(arguments.begin(), SPANTRAIN_PROGRAM);
  std::vector<char*> pointers;
  for (std::string& argument : arguments) pointers.push_back(argument.data());
  pointers.push_back(nullptr);

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, (streams_ / "out").c_str(), O_WRONLY | O_CREAT, 0600);
  posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, (streams_ / "errors").c_str(), O_WRONLY | O_CREAT, 0600);
  const int error = posix_spawn(&id_, SPANTRAIN_PROGRAM, &actions, nullptr, pointers.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  ensure(error == 0, "cannot start {}: {}", SPANTRAIN_PROGRAM, std::strerror(error));
}

RunningProgram::~RunningProgram() {
  if (id_ == 0) return;
  kill(id_, SIGKILL);
  waitpid(id_, nullptr, 0);
}

void RunningProgram::wait_for(const std::filesystem::path& file) const {
  while (!std::filesystem::exists(file) || std::filesystem::is_empty(file)) {
    siginfo_t ended{};
    waitid(P_PID, id_, &ended, WEXITED | WNOHANG | WNOWAIT);
    if (ended.si_pid != 0) throw Error("ended without {}: {}", file.string(), read_bytes(streams_ / "errors"));
    usleep(1000);
  }
}

void RunningProgram::send(int signal) const { ensure(id_ != 0 && kill(id_, signal) == 0, "the program has ended"); }

Outcome RunningProgram::finish() {
  int status = 0;
  ensure(id_ != 0 && waitpid(std::exchange(id_, 0), &status, 0) > 0, "the program has ended");
  return {WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status), read_bytes(streams_ / "out"),
          read_bytes(streams_ / "errors")};
}

Outcome run_program(Words arguments) { return RunningProgram(std::move(arguments)).finish(); }

}  // namespace spantrain::testing
