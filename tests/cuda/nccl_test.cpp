// Several ranks, each with an emulated GPU.
#include <doctest/doctest.h>

#include <cstdlib>

#include "autograd/tensor.h"
#include "kernels/collectives/collectives.h"
#include "kernels/collectives/world.h"
#include "tests/cuda/gpu_project.h"
#include "tests/support/launcher.h"

namespace spantrain::testing {
namespace {

// The ranks are what is tested, so the layers are the cheapest to emulate.
constexpr const char* kTrainOnRanks =
    "train recipe.yaml --resume --threads 1 --set model.mamba_head_dim=8 --set model.ssm_state_size=8 "
    "--set model.head_dim=8 --set 'stages=[{length: 320, steps: 3, batch: 3, micro_batch: 1}]' "
    "--set model.hybrid_override_pattern='\"M*E\"' --out ";

TEST_CASE("GPUs follow one CPU in every kind of sharding") {
  if (!can_launch_ranks()) return;
  const GpuProject project;
  REQUIRE(project.attempt(std::string(kTrainOnRanks) + "cpu --device cpu").status == 0);
  int step = 0;
  for (const std::string sharding : {"optimizer", "full", "none"}) {
    const std::string words = fmt::format("{}gpus --stop-after {} --set sharding={}", kTrainOnRanks, ++step, sharding);
    const Ended ended = project.attempt(words, project.launcher(2));
    REQUIRE_MESSAGE(ended.status == 0, ended.errors);
    CHECK(ended.says("on Emulated GPU"));
  }
  project.check_follows_cpu("gpus", 1e-4);
}

TEST_CASE("ranks that share a GPU are refused, and a network fault ends the job") {
  if (!can_launch_ranks()) return;
  const GpuProject project;
  const std::string words = std::string(kTrainOnRanks) + "run --set model.hybrid_override_pattern=E";
  const Ended shared = project.attempt(words, "SPANTRAIN_EMULATED_GPUS=1 " + project.launcher(2));
  CHECK(shared.status == 1);
  CHECK_MESSAGE(shared.says("a GPU of its own"), shared.errors);
  CHECK_FALSE(std::filesystem::exists(project / "run"));

  const Ended cut_off = project.attempt(words, "SPANTRAIN_EMULATED_NETWORK_FAULT=1 " + project.launcher(2));
  CHECK(cut_off.status == 142);
  CHECK_MESSAGE(cut_off.says("a network error"), cut_off.errors);
}

// The next test runs this on two ranks, of which the second makes the mistake that the environment names.
TEST_CASE("planted on a rank" * doctest::skip()) {
  start_ranks();
  prefer_gpu(world().rank);
  const std::string mistake = world().rank == 1 ? std::getenv("MISTAKE") : "";
  const Tensor whole = Tensor::zeros(1, mistake == "size" ? 6 : 4, DType::fp32, choose_device("cuda"));
  kernels::Pending pending = mistake == "order" ? kernels::all_gather(whole) : kernels::all_reduce(whole);
  if (mistake != "wait") pending.wait();
  CHECK(whole.download().front() == 0);
  finish_ranks();
}

TEST_CASE("the NCCL emulator catches ranks that disagree, and a missing wait") {
  if (!can_launch_ranks()) return;
  const GpuProject project;
  const auto with = [&](const std::string& mistake) {
    return project.shell(fmt::format("MISTAKE={} {} '{}' --no-skip '-tc=planted on a rank'", mistake,
                                     project.launcher(2), std::filesystem::read_symlink("/proc/self/exe").string()));
  };
  CHECK(with("none").status == 0);
  CHECK(with("size").says("ncclAllReduce of 6 elements"));
  CHECK(with("order").says("ncclAllGather of 8 elements of type 1"));
  CHECK(with("wait").out.find("nan == 0") != std::string::npos);
}

}  // namespace
}  // namespace spantrain::testing
