// The commands as a user runs them: on the emulator beside the CPU, and where there is no GPU.
#include <doctest/doctest.h>

#include "core/files.h"
#include "core/text.h"
#include "tests/cuda/gpu_project.h"

namespace spantrain::testing {
namespace {

TEST_CASE("a GPU follows the CPU in fp32, and each resumes the other's checkpoint") {
  const GpuProject project;
  const std::string train = "train recipe.yaml --resume --out ";
  project.run(train + "cpu --device cpu");
  CHECK(project.run(train + "mixed --stop-after 1").says("on Emulated GPU"));
  project.run(train + "mixed --stop-after 2 --device cpu");
  CHECK(project.run(train + "mixed --device cuda").says("kernels agree with the CPU's"));
  project.check_follows_cpu("mixed", 1e-4);

  const std::string generate =
      "generate cpu --prompt 'Item 7 the river turns north, Item 8 the mill said it turns' "
      "--max-new-tokens 6 --temperature 1 --set attention.window=3 --device ";
  const std::string continuation = project.run(generate + "cpu").out;
  CHECK(continuation.size() > 6);
  CHECK(project.run(generate + "cuda").out == continuation);

  for (const std::string device : {"cpu", "cuda"})
    project.run(fmt::format("eval cpu --lengths 320 --depths 1 --out eval-{0} --device {0}", device));
  CHECK(read_bytes(project / "eval-cuda/predictions.jsonl") == read_bytes(project / "eval-cpu/predictions.jsonl"));
}

TEST_CASE("a GPU follows the CPU in bf16, in full and with adapters and recompute") {
  for (const std::string tuning : {"", "--set lora.rank=8 --set recompute=true"}) {
    INFO(tuning);
    const GpuProject project;
    for (const std::string device : {"cpu", "cuda"}) {
      project.run(fmt::format("train recipe.yaml --stop-after 3 --set precision=bf16 {1} --out {0} --device {0}",
                              device, tuning));
    }
    project.check_follows_cpu("cuda", 0.03);
  }
}

TEST_CASE("the program starts without a GPU, and says what it does instead") {
  const GpuProject project;
  CHECK(project.attempt("--version").out.ends_with("(back ends: cpu, cuda)\n"));
  const bool has_cuda = project.attempt_without_gpu("--version").out.ends_with("cuda)\n");

  const Ended automatic = project.attempt_without_gpu("train recipe.yaml --out run --stop-after 1");
  CHECK(automatic.status == 0);
  CHECK(split(automatic.errors, "using the CPU, since ").size() == (has_cuda ? 2 : 1));
  CHECK(project.attempt_without_gpu("bench linear --length 1 --heads 1 --device cpu").errors.empty());
  for (const std::string words : {"selftest", "train recipe.yaml --out other --device cuda"}) {
    const Ended refused = project.attempt_without_gpu(words);
    CHECK(refused.status == 2);
    CHECK_MESSAGE(refused.says(words == "selftest" ? "needs a GPU" : "use --device cpu"), refused.errors);
  }
  if (!has_cuda) return;

  const std::string plan = "plan recipe.yaml --device cuda --json";
  CHECK(project.attempt_without_gpu(plan).says("give --memory"));
  CHECK(project.attempt_without_gpu(plan + " --memory 80G").out == project.run(plan + " --memory 80G").out);
}

}  // namespace
}  // namespace spantrain::testing
