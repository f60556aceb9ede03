// Training a chunk at a time gives what one pass gives.
#include <doctest/doctest.h>

#include "kernels/profile.h"
#include "layers/sequence_cuts.h"
#include "tests/layers/split_checks.h"

namespace spantrain::testing {
namespace {

TEST_CASE("chunks of any size give the losses and gradients of one pass") {
  for_each_split_case([](Model& model, const Batch& batch, const StepOptions& options) {
    const PassOutcome wanted = outcome_of(model, batch, options);
    for (const Index chunk : {7, 41}) {
      CAPTURE(chunk);
      StepOptions chunked = options;
      chunked.split.chunk = chunk;
      check_same_outcome(outcome_of(model, batch, chunked), wanted);
    }
  });
}

TEST_CASE("chunks may be shorter than the convolution, down to one token") {
  const Batch batch = batch_of({30}, 9);
  for (const Index taps : {1, 2, 6}) {
    ModelConfig config = odd_config("M*EM", kSpans);
    config.mamba.conv_kernel = taps;
    const auto model = odd_model(config);
    const PassOutcome wanted = outcome_of(*model, batch, {.balance_scale = 0.5});
    for (const Index chunk : {1, 2})
      check_same_outcome(outcome_of(*model, batch, {.balance_scale = 0.5, .split = {chunk}}), wanted);
  }
}

TEST_CASE("a pass without gradients gives the same logits in chunks") {
  const Batch batch = batch_of({70, 9, 31}, 8);
  for_each_model([&](Model& model) {
    const StepResult wanted = model.forward(batch, {.keep_logits = true});
    const StepResult got = model.forward(batch, {.keep_logits = true, .split = {13}});
    CHECK(got.loss == doctest::Approx(wanted.loss));
    CHECK(relative_error(got.logits, wanted.logits) < 1e-5);
  });
}

TEST_CASE("in bf16, chunks stay close to one pass") {
  const Batch batch = batch_of({90}, 40);
  for (const ModelConfig& config : {odd_config("M*-M", kDense), odd_llama_config(kDense)}) {
    const auto model = odd_model(config, {.precision = DType::bf16});
    check_close(outcome_of(*model, batch, {.split = {23}}).gradients, outcome_of(*model, batch, {}).gradients, 0.05);
  }
}

TEST_CASE("a chunk that no gradient reaches is not computed again") {
  AttentionSettings window = kSpans;
  window.spans.top_k = 0;
  const auto model = odd_model("*-*-", window);
  const auto backward_passes = [&](const Batch& batch) {
    KernelProfile profile;
    const StepOptions options{.split = {20}};
    const PassOutcome wanted = outcome_of(*model, batch, {});
    const ProfileListener listener(profile);
    check_same_outcome(outcome_of(*model, batch, options), wanted);
    return profile.at("range_attention_backward").calls / 2;
  };
  // Two windows of 8 reach 14 tokens back from the first loss row.
  CHECK(backward_passes(batch_of({200}, 6)) == 1);
  CHECK(backward_passes(batch_of({200}, 7)) == 2);
  CHECK(backward_passes(batch_of({200}, 200)) == 10);
}

TEST_CASE("with chunks, only the keys, the values and their gradients grow with the length") {
  const auto peak_of = [](Device device, Index length) {
    const auto model = odd_model(odd_config("M*ME*-", kSpans), {}, device);
    const Index before = memory_use(device).current;
    reset_peak_memory(device);
    model->forward_backward(batch_of({length}, 8), {.router_loss = RouterLoss::needle, .split = {1000}});
    CHECK(memory_use(device).current == before);
    return static_cast<double>(memory_use(device).peak);
  };
  CHECK(peak_of(Device::meta, 6000) == doctest::Approx(peak_of(Device::cpu, 6000)).epsilon(0.1));
  constexpr double kStateOfToken = 2 * 4 * 18 * sizeof(float);  // two layers, with keys and values 18 wide
  CHECK((peak_of(Device::meta, 200'000) - peak_of(Device::meta, 100'000)) / 100'000 < 2 * kStateOfToken);
}

// The positions that a rank computes, in all of its chunks.
std::vector<Index> own_positions(Index length, Index chunk, int size, int rank) {
  std::vector<Index> positions;
  for (const Segments& segments : cut_sequence(length, chunk, {size, rank})) {
    CHECK(segments.own_packed().back().end <= std::max<Index>(chunk, 2) + 3);
    for (const Range rows : segments.own()) {
      CHECK_FALSE(rows.empty());
      for (Index row = rows.begin; row < rows.end; ++row) positions.push_back(row);
    }
  }
  return positions;
}

TEST_CASE("the ranks' segments cover a sequence once, and give every rank the same share of late positions") {
  for (const int size : {1, 2, 3}) {
    for (const Index length : {6, 7, 61, 600}) {
      for (const Index chunk : {1, 5, 50}) {
        std::vector<int> times_covered(length);
        std::vector<Index> position_sums(size);
        for (int rank = 0; rank < size; ++rank) {
          for (const Index position : own_positions(length, chunk, size, rank)) {
            ++times_covered[position];
            position_sums[rank] += position;
          }
        }
        CHECK(times_covered == std::vector<int>(length, 1));
        if (length == 600 && chunk == 50) CHECK(position_sums == std::vector<Index>(size, position_sums[0]));
      }
    }
  }
}

}  // namespace
}  // namespace spantrain::testing
