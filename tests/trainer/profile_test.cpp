// What the profile and the benchmarks count. No time is compared with anything but itself.
#include "kernels/profile.h"

#include <doctest/doctest.h>

#include <nlohmann/json.hpp>

#include "autograd/attention_ops.h"
#include "autograd/basic_ops.h"
#include "tests/trainer/project.h"
#include "trainer/step/time_profile.h"

namespace spantrain {
namespace {

TEST_CASE("a profile counts the work of outermost calls, while it listens") {
  constexpr Index kRows = 70;
  Tape tape(false);
  const Variable x{Tensor::zeros(kRows, 8, DType::bf16, Device::cpu), nullptr};
  const Variable weight{Tensor::zeros(5, 8, DType::bf16, Device::cpu), nullptr};
  std::vector<ops::QueryPlace> places(kRows);
  for (Index row = 0; row < kRows; ++row) places[row] = {row, row};
  const ops::Routing dense = ops::route(tape, x, x, ops::QueryLayout(places, nullptr, 1, 8, Device::cpu));

  KernelProfile profile;
  ops::linear(tape, x, weight);
  {
    const ProfileListener listener(profile);
    for (int call = 0; call < 3; ++call) ops::linear(tape, x, weight);
    ops::attend(tape, x, x, x, dense, 8);
  }
  ops::linear(tape, x, weight);
  CHECK(profile.size() == 2);  // not the copies that widen bf16
  CHECK(profile["linear_forward"].calls == 3);
  CHECK(profile["linear_forward"].flops == 3 * 2 * kRows * 8 * 5);
  CHECK(profile["range_attention_forward"].flops == 2 * 8 * kRows * (kRows + 1));
}

TEST_CASE_FIXTURE(testing::Project, "selftest --bench gives each kernel's share of the device's peak") {
  const testing::Outcome outcome =
      testing::run_program({"selftest", home / "recipe.yaml", "--bench", "--json", "--length=200", "--threads=1",
                            "--set=model.hybrid_override_pattern=\"MM*-*-\""});
  REQUIRE_MESSAGE(outcome.status == 0, outcome.errors);
  const auto result = nlohmann::json::parse(outcome.out);
  CHECK(result["layers"] == "M*-");
  std::map<std::string, nlohmann::json> kernels;
  for (const auto& kernel : result["kernels"]) kernels[kernel["kernel"]] = kernel;
  const auto check_share = [&](const char* name, const std::string& rate) {
    const double expected = kernels.at(name)[rate].get<double>() / result["peak_" + rate].get<double>();
    CHECK(expected > 0);
    CHECK(kernels.at(name)["share_of_peak"].get<double>() == doctest::Approx(expected).scale(0));
  };
  for (const char* name : {"linear_forward", "range_attention_backward", "ssd_scan_backward"})
    check_share(name, "flops_per_s");
  check_share("adamw_update", "bytes_per_s");
  CHECK(kernels.at("ssd_scan_backward")["calls"] == 1);
  CHECK(testing::run_program({"selftest", "--length=200"}).says("--length is for --bench"));
}

TEST_CASE("a profile's table sets each kernel beside its ceiling") {
  TimeProfile profile{.steps = 2, .step_seconds = 4, .kernels = {}, .data_seconds = 0.1};
  profile.kernels["product"] = {.calls = 6, .seconds = 2, .flops = 150e9};
  profile.kernels["sum"] = {
      .calls = 2, .seconds = 1, .bytes = 5e9, .loop_seconds = 0.9, .task_seconds = 1.9, .longest_task_seconds = 0.15};
  profile.kernels["trifle"] = {.calls = 2, .seconds = 0.004};
  CHECK(profile_table(profile, {100e9, 20e9}) ==
        "2 steps of 2 s; ceilings: a large product 100 GFLOP/s, memory 20.0 GB/s\n"
        "kernel                          ms a step  share  calls              rate  ceiling  parallelism\n"
        "product                           1000.00  50.0%      3      75.0 GFLOP/s      75%            -\n"
        "sum                                500.00  25.0%      1       5.0 GB/s         25%            8\n"
        "other kernels                        2.00   0.1%\n"
        "between kernels                    498.00  24.9%\n"
        "beside: making data                 50.00   2.5%\n");
}

TEST_CASE_FIXTURE(testing::Project, "train --profile changes no result, and bench times the model") {
  const testing::Project plain;
  CHECK(plain.train().times_said("ms a step") == 0);
  const testing::Outcome profiled = train({"--profile"});
  CHECK(profiled.times_said("ms a step") == 3);
  CHECK(profiled.times_said("\nssd_scan_backward ") == 3);
  CHECK(metrics() == plain.metrics());
  CHECK(weights() == plain.weights());

  const testing::Outcome inference =
      testing::run_program({"bench", "inference", "--model", run(), "--length", "9000", "--json"});
  REQUIRE_MESSAGE(inference.status == 0, inference.errors);
  const nlohmann::json report = nlohmann::json::parse(inference.out);
  std::vector<Index> lengths;
  for (const nlohmann::json& point : report["lengths"]) lengths.push_back(point["length"]);
  CHECK(lengths == std::vector<Index>{4096, 8192, 9000});
  const testing::Words small = {"bench", "inference", "--model", run(), "--length=64"};
  CHECK(testing::run_program(small).times_said("every row in every layer") == 1);
  CHECK(testing::run_program(testing::operator+(small, {"--set=skip_unread_rows=true"}))
            .times_said("only a chunk's last row") == 1);
  CHECK(testing::run_program({"bench", "inference"}).says("needs --model"));
  CHECK(testing::run_program({"bench", "mamba", "--routing", "lopsided"}).says("is for `bench attention`"));
  CHECK(testing::run_program({"bench", "attention", "--routing", "lopsided", "--length", "1"}).status == 0);
}

}  // namespace
}  // namespace spantrain
