// Batched decoding gives each sequence what it would get alone.
#include <doctest/doctest.h>

#include "kernels/linear/linear.h"
#include "tests/layers/odd_model.h"

namespace spantrain::testing {
namespace {

// Each layer's number, and the keys that its heads read.
std::vector<Index> keys_read(const AttentionTrace& trace) {
  std::vector<Index> numbers;
  for (const LayerTrace& layer : trace) {
    numbers.push_back(layer.layer);
    for (const HeadTrace& head : layer.rows.at(0)) {
      numbers.insert(numbers.end(), {head.window.begin, head.window.end});
      for (const ChosenSpan& span : head.spans) numbers.insert(numbers.end(), {span.keys.begin, span.keys.end});
    }
  }
  return numbers;
}

void check_batched_decoding(const Model& model) {
  std::vector<InferenceState> alone;
  std::vector<InferenceState> together;
  for (Index i = 0; i < kernels::kFewRows; ++i) {
    const Batch prompt = batch_of({12 + 7 * i}, 1);
    for (auto* states : {&alone, &together})
      model.extend(states->emplace_back(model.start_sequence(std::ssize(prompt.tokens))), prompt.tokens, 0);
  }
  // The batch shrinks, as when answers end.
  for (const Index count : {kernels::kFewRows, Index{3}, Index{1}}) {
    std::vector<AttentionTrace> traces(count);
    std::vector<NextToken> sequences;
    for (Index i = 0; i < count; ++i) sequences.push_back({&together[i], (5 * i + count) % kVocabulary, &traces[i]});
    const Floats logits = model.decode(sequences);
    Floats wanted;
    for (Index i = 0; i < count; ++i) {
      AttentionTrace trace;
      std::ranges::copy(model.extend(alone[i], {&sequences[i].token, 1}, 1, true, &trace), std::back_inserter(wanted));
      CHECK(keys_read(traces[i]) == keys_read(trace));
    }
    CHECK(logits == wanted);
  }
}

TEST_CASE("a batch of decoded tokens has the bits and the traces of each token alone") {
  ModelConfig wide = odd_config("ME*-", kSpans, kLatentExperts);
  wide.hidden_size = wide.intermediate_size = 230;  // too wide for the fp32 kernel of small weights
  for (const ModelConfig& config : {wide, odd_granite_config(kSpans), converted_config(SearchKey::pooled)}) {
    for (const DType precision : {DType::fp32, DType::bf16})
      check_batched_decoding(*odd_model(config, {.precision = precision}));
  }
}

}  // namespace
}  // namespace spantrain::testing
