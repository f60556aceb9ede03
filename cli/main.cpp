// Prepares the process, runs one command, and turns a failure into an exit status.
#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstring>

#include "cli/commands.h"
#include "distributed/ranks.h"

namespace spantrain::inline cli {
namespace {

// Whether the error only says that the reader closed standard output, as `| head` does. That is not a failure.
bool is_closed_output(const std::exception& error) {
  return std::string_view(error.what()).ends_with(std::strerror(EPIPE)) && output_has_no_reader();
}

// Opens /dev/null for each closed standard stream. Otherwise the next file opened would get that descriptor, and
// printed text would end up in it.
void fill_closed_streams() {
  for (const int stream : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    if (fcntl(stream, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }
}

// An idle OpenMP worker spins for many milliseconds by default. Where anything else wants a core, it spins in the place
// of the worker that it waits for, and steps get ten times slower. The runtime reads its settings as it is loaded,
// so changing this one takes a restart.
void restart_with_short_spins(char** argv) {
  if (std::getenv("GOMP_SPINCOUNT") != nullptr || std::getenv("OMP_WAIT_POLICY") != nullptr) return;
  std::error_code unknown;
  const std::filesystem::path program = std::filesystem::read_symlink("/proc/self/exe", unknown);
  // Do not restart if the program was started through a loader or an emulator.
  if (unknown || program.filename() != std::filesystem::path(argv[0]).filename()) return;
  if (setenv("GOMP_SPINCOUNT", "3000", 1) == 0) execv(program.c_str(), argv);
}

}  // namespace
}  // namespace spantrain::inline cli

int main(int argc, char** argv) {
  spantrain::fill_closed_streams();
  spantrain::restart_with_short_spins(argv);
  std::signal(SIGPIPE, SIG_IGN);  // a closed pipe must not kill an evaluation or an export
  std::signal(SIGXFSZ, SIG_IGN);  // a limit on file size then fails the write, as a full disk does
  int status = 0;
  try {
    status = spantrain::run_command_line({argv + 1, argv + argc});
  } catch (const std::exception& error) {
    // With several ranks, the others may be waiting for this one.
    const bool ends_quietly = spantrain::world().size == 1 && spantrain::is_closed_output(error);
    if (!ends_quietly) status = spantrain::report_failure(error);
  }
  std::fflush(stdout);  // once any rank has left with a status other than 0, the launcher kills the rest
  spantrain::finish_ranks();
  return status;
}
