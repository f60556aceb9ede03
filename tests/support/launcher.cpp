#include "tests/support/launcher.h"

#include <string_view>

#include "tests/support/skip.h"

namespace spantrain::testing {

bool can_launch_ranks() {
  const bool can = !std::string_view(SPANTRAIN_LAUNCHER).empty();
  if (!can) skip_test("a build with MPI, and mpirun", true);
  return can;
}

std::vector<std::string> launcher_words(const std::string& folder) {
  using Words = std::vector<std::string>;
  Words words = {SPANTRAIN_LAUNCHER, "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "--timeout", "120"};
  for (const std::string& setting :
       Words{"oob_tcp_if_include=lo", "odls_base_sigkill_timeout=0", "pml=ob1", "btl=self,vader",
             "mpi_yield_when_idle=1", "btl_vader_single_copy_mechanism=none", "orte_tmpdir_base=" + folder,
             "btl_vader_backing_directory=" + folder}) {
    const std::size_t equals = setting.find('=');
    words.insert(words.end(), {"--mca", setting.substr(0, equals), setting.substr(equals + 1)});
  }
  return words;
}

}  // namespace spantrain::testing
