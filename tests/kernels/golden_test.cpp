// The attention kernels against results of the paper's authors' own kernels.
#include <doctest/doctest.h>

#include "checkpoints/safetensors.h"
#include "core/files.h"
#include "tests/kernels/attention_chain.h"
#include "tests/support/files.h"

namespace spantrain::testing {
namespace {

// The header's metadata holds the settings as "key":"number".
SpanSettings stored_settings(const std::filesystem::path& file) {
  const std::string bytes = read_bytes(file);
  const auto number = [&](const std::string& key) {
    const std::string label = '"' + key + R"(":")";
    const size_t at = bytes.find(label);
    REQUIRE(at != std::string::npos);
    return std::stod(bytes.substr(at + label.size(), 32));
  };
  return {std::lround(number("top_k")), std::lround(number("window")), number("backward_factor"),
          number("forward_factor"),     number("search_exponent"),     number("span_exponent")};
}

const StoredTensor& named(const std::vector<StoredTensor>& tensors, const std::string& name) {
  const auto found = std::ranges::find(tensors, name, &StoredTensor::name);
  REQUIRE(found != tensors.end());
  return *found;
}

// From [heads, length, size] to [length, heads size].
Matrix by_rows(const StoredTensor& tensor) {
  const Index length = tensor.shape[1];
  const Index size = tensor.shape[2];
  const std::vector<float> values = tensor.read();
  return reference::tabulate(length, tensor.shape[0] * size, [&](Index row, Index column) {
    return values[(column / size * length + row) * size + column % size];
  });
}

void check_against(const std::filesystem::path& file) {
  const std::vector<StoredTensor> tensors = read_safetensors(file);
  const auto matrix = [&](const std::string& name) { return by_rows(named(tensors, name)); };
  const Heads heads{matrix("q"), matrix("search_q"), matrix("k"), matrix("v"), named(tensors, "q").shape[2]};
  const Heads gradients{matrix("grad.q"), matrix("grad.search_q"), matrix("grad.k"), matrix("grad.v")};
  const SpanCase shape{.lengths = {heads.q.rows}, .settings = stored_settings(file)};
  Trial::run([&](Operands& on) {
    AttentionChain chain(on, heads, shape.settings, queries_of(shape));
    chain.forward(on.output("out", matrix("out")));
    chain.backward(matrix("grad.out"), gradients);
  });
}

}  // namespace

TEST_CASE("attention reproduces the authors' outputs and gradients") {
  const auto folder = outside_file("golden/attention");
  if (!folder) return;
  for (const std::string name : {"released-settings", "wide-spans"}) {
    INFO(name);
    check_against(*folder / (name + ".safetensors"));
  }
}

}  // namespace spantrain::testing
