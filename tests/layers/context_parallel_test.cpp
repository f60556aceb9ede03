// Ranks that share a batch get, together, what one rank gets.
#include <doctest/doctest.h>

#include <cstdlib>

#include "core/files.h"
#include "core/text.h"
#include "kernels/threads.h"
#include "tests/layers/split_checks.h"
#include "tests/support/files.h"
#include "tests/support/launcher.h"

namespace spantrain::testing {
namespace {

// A rank's logits are zeros outside its own rows.
StepResult summed_over_ranks(StepResult result) {
  std::vector<double> logits(result.logits.begin(), result.logits.end());
  sum_over_ranks(logits);
  result.logits.assign(logits.begin(), logits.end());
  for (double* real : {&result.loss, &result.routing.loss, &result.experts.balance_loss}) sum_over_ranks({real, 1});
  for (Index* count : {&result.correct, &result.routing.searches, &result.routing.hits}) sum_over_ranks({count, 1});
  for (std::vector<Index>& loads : result.experts.loads) sum_over_ranks(loads);
  return result;
}

// The next test runs this on several ranks.
TEST_CASE("as one of a group" * doctest::skip()) {
  start_ranks();
  set_thread_count(1);
  Index number = 0;
  for_each_split_case([&number](Model& alone, const Batch& batch, const StepOptions& options) {
    const PassOutcome wanted = outcome_of(alone, batch, options);
    Model model(alone.config(), Device::cpu, alone.tuning(), parallel_over_world(Sharding::none));
    model.allocate_gradients();
    for (const Parameter* parameter : alone.parameters())
      parameter_of(model, parameter->name).load(parameter->master.download());
    // With 11, some segments are shorter than the convolution. With 40, a sequence is one chunk, which takes far fewer
    // messages on a busy machine.
    const Index chunk = number++ % 3 == 0 ? 11 : 40;
    CAPTURE(chunk);
    StepOptions shared = options;
    shared.split = {chunk, world().size};
    const PassOutcome own = outcome_of(model, batch, shared);
    check_same_outcome({summed_over_ranks(own.result), own.gradients}, wanted);
  });
  finish_ranks();
}

TEST_CASE("three ranks that share a batch get the losses and gradients of one") {
  if (!can_launch_ranks()) return;
  const ScratchFolder folder;
  const std::string command =
      fmt::format("'{}' -n 3 '{}' --no-skip --no-colors '-tc=as one of a group' >'{}' 2>&1",
                  join(launcher_words(folder.path()), "' '"), std::filesystem::read_symlink("/proc/self/exe").string(),
                  (folder / "out").string());
  const int status = std::system(command.c_str());
  const std::string said = read_bytes(folder / "out");
  CHECK_MESSAGE(status == 0, said);
  CHECK(split(said, " 1 passed | 0 failed").size() == 1 + 3);
}

}  // namespace
}  // namespace spantrain::testing
