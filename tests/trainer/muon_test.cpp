// Muon's update, and runs that use it.
#include "trainer/step/muon.h"

#include <doctest/doctest.h>

#include <cmath>
#include <nlohmann/json.hpp>
#include <numbers>

#include "kernels/profile.h"
#include "tests/trainer/project.h"

namespace spantrain {
namespace {

// Of the discrete cosine basis, whose vectors are orthonormal.
double cosine_vector(Index number, Index at, Index size) {
  const auto length = static_cast<double>(size);
  return std::sqrt(2 / length) *
         std::cos(std::numbers::pi * static_cast<double>((number + 1) * (2 * at + 1)) / (2 * length));
}

std::vector<float> with_singular_values(const std::vector<double>& values, Index rows, Index columns) {
  std::vector<float> matrix(rows * columns);
  for (Index at = 0; at < rows * columns; ++at) {
    for (Index i = 0; i < std::ssize(values); ++i) {
      matrix[at] += static_cast<float>(values[i] * cosine_vector(i, at / columns, rows) *
                                       cosine_vector(i, at % columns, columns));
    }
  }
  return matrix;
}

std::vector<double> after_newton_schulz(std::vector<double> values) {
  double squares = 0;
  for (const double value : values) squares += value * value;
  for (double& value : values) {
    value /= std::sqrt(squares);
    for (int step = 0; step < 5; ++step)
      value = 3.4445 * value - 4.775 * std::pow(value, 3) + 2.0315 * std::pow(value, 5);
  }
  return values;
}

}  // namespace

TEST_CASE("Muon evens out the singular values of the Nesterov momentum, for tall and wide matrices") {
  for (const auto& shape : {std::pair<Index, Index>{37, 7}, {7, 37}, {9, 9}}) {
    const Index rows = shape.first;
    const Index columns = shape.second;
    const auto matrix = [&](const std::vector<double>& values) {
      Tensor tensor(1, rows * columns, DType::fp32, Device::cpu);
      tensor.upload(with_singular_values(values, rows, columns));
      return tensor;
    };
    const auto check_near = [](const Tensor& got, const Tensor& wanted) {
      const std::vector<float> values = got.download();
      const std::vector<float> expected = wanted.download();
      for (std::size_t at = 0; at < values.size(); ++at) CHECK(std::abs(values[at] - expected[at]) < 2e-5);
    };
    const Tensor weights = matrix({1, 1, 1});
    const Tensor gradients = matrix({40, 0, 2});
    const Tensor momentum = matrix({1, 0.5, 0});
    const kernels::AdamWStep step{
        .lr = 0.1, .beta1 = 0.9, .beta2 = 0.98, .eps = 1e-8, .weight_decay = 2, .gradient_scale = 0.5, .step = 3};
    muon_update(std::vector<MuonMatrix>{
        {step, rows, columns, {0, rows * columns}, Owners::all_ranks, weights, gradients, momentum, matrix({})}});

    check_near(gradients, matrix({}));
    check_near(momentum, matrix({2.9, 0.45, 0.1}));
    std::vector<double> expected = after_newton_schulz({0.9 * 2.9 + 2, 0.9 * 0.45, 0.9 * 0.1 + 0.1});
    for (double& value : expected) {
      CHECK(std::abs(value - 1) < 0.35);
      value = 0.8 - 0.1 * 0.2 * std::sqrt(std::max(rows, columns)) * value;
    }
    check_near(weights, matrix(expected));
  }
}

TEST_CASE("each rank computes the products of only its share of Muon's matrices") {
  const auto flops_of = [](Owners owners, const ParallelConfig& parallel) {
    std::vector<MuonMatrix> matrices;
    // In the order given, the first of two ranks would get all the large ones.
    for (const Index rows : {32, 8, 32, 8, 32, 8, 32, 8}) {
      const Tensor values(1, rows * 64, DType::fp32, Device::meta);
      const kernels::AdamWStep step{
          .lr = 1, .beta1 = 0.9, .beta2 = 0.9, .eps = 1, .weight_decay = 0, .gradient_scale = 1, .step = 1};
      matrices.push_back({step, rows, 64, {0, rows * 64}, owners, values, values, values, values});
    }
    KernelProfile profile;
    const ProfileListener listener(profile);
    muon_update(matrices, parallel);
    double flops = 0;
    for (const auto& kernel : profile) flops += kernel.second.flops;
    return flops;
  };
  const double alone = flops_of(Owners::all_ranks, {});
  REQUIRE(alone > 0);
  for (const Owners owners : {Owners::all_ranks, Owners::some_ranks}) {
    for (const int ranks : {2, 4}) {
      for (int rank = 0; rank < ranks; ++rank) CHECK(flops_of(owners, {.rank = rank, .ranks = ranks}) == alone / ranks);
    }
  }
}

TEST_CASE("a run with Muon resumes exactly, and goes on with AdamW") {
  using testing::operator+;
  const testing::Words muon = {"--set", "optimizer.kind=muon", "--set", "stages.2.optimizer.kind=adamw",
                               "--set", "precision=bf16"};
  const testing::Project unbroken;
  unbroken.train(muon);
  const testing::Project broken;
  broken.train(muon + testing::Words{"--stop-after", "3"});
  broken.check_refused({"--resume", "--set", "precision=bf16"}, "optimizer.kind: was muon, now adamw");
  broken.train(muon + testing::Words{"--resume"});
  broken.check_equals(unbroken);
}

TEST_CASE_FIXTURE(testing::Project, "the plan counts the matrices that Muon works in") {
  const auto planned_peak = [this](const std::string& kind) {
    const testing::Outcome outcome = testing::run_program(
        {"plan", home / "recipe.yaml", "--json", "--set=optimizer.kind=" + kind,
         "--set=model.hybrid_override_pattern=*", "--set=model.hidden_size=1024", "--set=model.head_dim=1024",
         "--set=stages=[{length: 320, steps: 1, attention: {kind: dense}}]"});
    REQUIRE_MESSAGE(outcome.status == 0, outcome.errors);
    return nlohmann::json::parse(outcome.out)["stages"][0]["peak_bytes"].get<Index>();
  };
  CHECK(planned_peak("muon") > planned_peak("adamw"));
}

}  // namespace spantrain
