// Checkpoints of every format version go on working. The fixtures are real runs, stopped at step 2 of 4: never remake
// one; add another.
#include <doctest/doctest.h>

#include "cli/commands.h"
#include "inference/open_model.h"
#include "tests/support/files.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;

// Resumes the checkpoint to its run's end, and gives the last one.
Checkpoint finish(const fs::path& file, Index version, const testing::ScratchFolder& scratch) {
  const fs::path fixture = SPANTRAIN_SOURCE_DIR "/tests/trainer/fixtures" / file;
  const Checkpoint old = read_checkpoint(fixture);
  CHECK(old.version == version);
  CHECK(old.step == 2);
  CHECK(open_model(fixture, Device::cpu, {}).tokenizer().vocab_size() == old.model.config.vocab_size);

  const fs::path recipe = scratch.write("recipe.yaml", old.recipe);
  REQUIRE(run_command_line({"train", recipe, "--out", scratch / "run", "--resume", fixture}) == 0);
  Checkpoint last = find_checkpoint(scratch / "run").value_or(Checkpoint{});
  CHECK(last.step == 4);
  CHECK(last.samples == 2 * old.samples);
  for (const StoredMoments& moments : last.moments) CHECK(moments.updates == 4);
  return last;
}

TEST_CASE("a version 1 checkpoint opens, and its run resumes to the end") {
  const testing::ScratchFolder scratch;
  const Checkpoint last = finish("version-1.h5", 1, scratch);
  CHECK(last.moments.size() == last.model.weights.size());
}

TEST_CASE("a version 2 checkpoint, of LoRA in bf16, finds the base that moved with it and resumes to the end") {
  const testing::ScratchFolder scratch;
  const Checkpoint last = finish("version-2/run/checkpoints/step-00000002.h5", 2, scratch);
  // The router's bias is neither trained nor in the base.
  CHECK(last.moments.size() + last.model.extras.base.entries.size() + 1 == last.model.weights.size());
  CHECK(read_model(scratch / "run").weights.size() == read_model(scratch / "run/export").weights.size());
}

TEST_CASE("a checkpoint that has left its base behind opens once model.from names it") {
  const testing::ScratchFolder scratch;
  const fs::path fixture = SPANTRAIN_SOURCE_DIR "/tests/trainer/fixtures/version-2";
  fs::copy(fixture / "run", scratch / "run", fs::copy_options::recursive);
  CHECK_THROWS_WITH_AS(open_source(scratch / "run", {}), doctest::Contains("missing"), InputError);
  const std::vector<std::string> sets{"model.from=" + (fixture / "base").string()};
  CHECK(open_model(scratch / "run", Device::cpu, sets).model->tuning().precision == DType::bf16);
}

}  // namespace
}  // namespace spantrain
