// Checkpoints of every format version go on working. The fixtures are real runs, stopped at step 2 of 4: never remake
// one; add another.
#include <doctest/doctest.h>

#include "tests/support/files.h"
#include "trainer/commands/commands.h"
#include "trainer/open_model.h"

namespace spantrain {
namespace {

TEST_CASE("a version 1 checkpoint opens, and its run resumes to the end") {
  const testing::ScratchFolder scratch;
  TrainOptions options;
  options.resume = true;
  options.resume_from = SPANTRAIN_SOURCE_DIR "/tests/trainer/fixtures/version-1.h5";
  const Checkpoint old = read_checkpoint(options.resume_from);
  CHECK(old.version == 1);
  CHECK(old.step == 2);
  CHECK(open_model(options.resume_from, Device::cpu, {}).tokenizer().vocab_size() == old.model.config.vocab_size);

  options.recipe = scratch.write("recipe.yaml", old.recipe);
  options.out = scratch / "run";
  REQUIRE(run_train(options) == 0);
  const Checkpoint last = find_checkpoint(options.out).value_or(Checkpoint{});
  CHECK(last.step == 4);
  CHECK(last.samples == 2 * old.samples);
  REQUIRE(last.moments.size() == old.model.weights.size());
  for (const StoredMoments& moments : last.moments) CHECK(moments.updates == 4);
}

}  // namespace
}  // namespace spantrain
