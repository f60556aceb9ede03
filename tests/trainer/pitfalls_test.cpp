// Faults that other trainers have shipped, and that no test of a single part would catch.
#include <doctest/doctest.h>
#include <sys/mman.h>

#include <nlohmann/json.hpp>
#include <set>

#include "checkpoints/checkpoint.h"
#include "checkpoints/hugging_face.h"
#include "checkpoints/safetensors.h"
#include "core/files.h"
#include "core/text.h"
#include "kernels/causal_conv/causal_conv.h"
#include "kernels/elementwise/elementwise.h"
#include "kernels/linear/linear.h"
#include "kernels/range_attention/range_attention.h"
#include "kernels/rms_norm/rms_norm.h"
#include "kernels/squared_relu/squared_relu.h"
#include "kernels/ssd_scan/ssd_scan.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/data/fixtures.h"
#include "trainer/eval/suite.h"
#include "trainer/step/time_profile.h"

namespace spantrain {
namespace {

// Matrices of 8 columns side by side, in rows that are `stride` apart. Only the pages that are touched take memory.
class SparseRows {
 public:
  static constexpr Index kRows = 70;

  explicit SparseRows(Index stride)
      : bytes_(kRows * stride * sizeof(float)),
        all_{static_cast<std::byte*>(
                 mmap(nullptr, bytes_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0)),
             kRows, stride, stride} {
    REQUIRE(all_.data != MAP_FAILED);
    madvise(all_.data, bytes_, MADV_NOHUGEPAGE);
  }
  ~SparseRows() { munmap(all_.data, bytes_); }
  SparseRows(const SparseRows&) = delete;
  SparseRows& operator=(const SparseRows&) = delete;

  View next() {
    const View matrix = all_.slice_columns({used_, used_ + 8});
    Random random(1, "matrix", used_ += 8);
    for (Index cell = 0; cell < matrix.size(); ++cell)
      matrix.as<float>()[cell / 8][cell % 8] = static_cast<float>(random.below(200) - 100) / 100;
    return matrix;
  }

  std::vector<float> values() const {
    std::vector<float> all;
    for (Index row = 0; row < kRows; ++row) all.insert(all.end(), all_.as<float>()[row], all_.as<float>()[row] + used_);
    return all;
  }

 private:
  std::size_t bytes_;
  View all_;
  Index used_ = 0;
};

// Both passes of each kernel that walks along a sequence.
std::vector<float> kernels_at_stride(Index stride) {
  constexpr Index kRows = SparseRows::kRows;
  SparseRows rows(stride);
  std::vector<Tensor> compact;
  const auto matrix = [&](Index height, Index width) -> View {
    const Tensor& tensor = compact.emplace_back(height, width, DType::fp32, Device::cpu, Purpose::scratch);
    tensor.upload(std::vector<float>(tensor.size(), 0.25F));
    return tensor;
  };
  const Index starts[] = {0, kRows};
  const View x = rows.next();
  const View d_y = rows.next();
  kernels::add(x, d_y, rows.next());
  kernels::squared_relu_forward(x, rows.next());
  kernels::squared_relu_backward(x, d_y, rows.next());
  kernels::rms_norm_forward(x, matrix(1, 8), 1e-5F, rows.next());
  kernels::rms_norm_backward(x, matrix(1, 8), 1e-5F, d_y, rows.next(), false, matrix(1, 8));
  kernels::linear_forward(x, matrix(8, 8), rows.next());
  kernels::linear_backward_input(d_y, matrix(8, 8), rows.next(), false);
  kernels::linear_backward_weight(d_y, x, matrix(8, 8));
  const kernels::ConvInputs conv{x, matrix(8, 4), {}, starts};
  kernels::causal_conv_forward(conv, {}, rows.next());
  kernels::causal_conv_backward(conv, d_y, rows.next(), matrix(8, 4), {});

  const auto scan_operands = [&]() -> kernels::ScanOperands {
    return {rows.next(),  rows.next(),  rows.next(), rows.next().slice_columns({0, 1}),
            matrix(1, 1), matrix(1, 1), matrix(1, 1)};
  };
  const kernels::ScanOperands scan = scan_operands();
  const kernels::ScanSettings settings{1, 0, 100, starts};
  const View states = matrix(kernels::scan_chunk_count(starts, 8), 64);
  kernels::ssd_scan_forward(scan, settings, {}, states, rows.next());
  kernels::ssd_scan_backward(scan, settings, states, d_y, matrix(states.rows, 64), scan_operands());

  std::vector<Index> causal;
  for (Index row = 0; row < kRows; ++row) causal.insert(causal.end(), {0, row + 1});
  const View ranges{reinterpret_cast<std::byte*>(causal.data()), kRows, 2, 2, DType::int64};
  const kernels::AttentionInputs attention{x, rows.next(), rows.next(), ranges, 8};
  const View lse = matrix(kRows, 1);
  kernels::range_attention_forward(attention, rows.next(), lse);
  const View d_q = rows.next();
  kernels::range_attention_backward(attention, d_y, lse, matrix(kRows, 1), {d_q, d_q, rows.next(), rows.next()});

  std::vector<float> all = rows.values();
  for (const Tensor& tensor : compact) std::ranges::copy(tensor.download(), std::back_inserter(all));
  return all;
}

TEST_CASE("rows that lie past 2^32 elements give the bits that near ones do") {
  CHECK((kernels_at_stride(Index{1} << 26) == kernels_at_stride(256)));
}

TEST_CASE("the router's bias keeps its bits through a bf16 model, its checkpoint and a bf16 export") {
  const testing::ScratchFolder scratch;
  const std::string name = "backbone.layers.3.mixer.gate.e_score_correction_bias";
  const std::vector<float> bias = {56.722F, 56.74F, 56.76F, 56.789F};  // all one number in bf16
  const auto source = testing::tiny_model(testing::tiny_moe_config(AttentionKind::dense));
  StoredModel published = stored_from(*source, {});
  std::ranges::find(published.weights, name, &StoredTensor::name)->read = [&bias] { return std::vector(bias); };
  write_hugging_face(scratch / "source", published, {.dtype = DType::bf16});

  const StoredModel imported = read_hugging_face(scratch / "source");
  Tuning tuning;
  tuning.precision = DType::bf16;
  Model model(imported.config, Device::cpu, tuning);
  load_weights(imported, model);
  for (const Parameter* parameter : model.parameters()) {
    if (parameter->name == name) CHECK(parameter->variable.value.download() == bias);
  }
  Checkpoint checkpoint;
  checkpoint.model = stored_from(model, imported.extras);
  write_checkpoint(scratch / "step.h5", checkpoint);
  write_hugging_face(scratch / "out", read_checkpoint(scratch / "step.h5").model, {.dtype = DType::bf16});
  CHECK(testing::values_by_name(read_hugging_face_weights(scratch / "out")).at(name) == bias);
}

TEST_CASE("every short length, and a million, gives a sample that fits with its template and answer, or the minimum") {
  const Tokenizer& tokenizer = testing::needle_fixture().tokenizer;
  for (const std::string task : {"niah_single_1", "niah_single_2", "niah_multikey_2"}) {
    DataSettings settings = testing::needle_fixture().with_task(task);
    settings.prompt_template = "nemotron";
    const RulerGenerator generator(settings, ProsePart::whole, tokenizer, 1);
    const auto tokens_at = [&](Index length) {
      return tokenizer.count(generator.sample(task, length, 0).prompt(PromptTemplate("nemotron"))) + kRulerAnswerTokens;
    };
    std::set<std::string> named;
    Index least = 0;
    for (Index length = 1; least == 0 || length < least + 60; ++length) {
      try {
        REQUIRE(tokens_at(length) <= length);
        if (least == 0) least = length;
      } catch (const InputError& error) {
        REQUIRE(least == 0);
        named.emplace(split(split(error.what(), "the minimum is ").at(1), " ").front());
      }
    }
    CHECK(named == std::set{std::to_string(least)});
    if (task == "niah_single_2") CHECK(tokens_at(1 << 20) / 1000 == (1 << 20) / 1000);
  }
}

TEST_CASE("rows with the same index are each trained on, answered and scored") {
  const testing::ScratchFolder scratch;
  std::string rows;
  for (const char* value : {"11", "22", "33"})
    rows += nlohmann::json{{"index", 7}, {"input", std::string("Keep ") + value}, {"outputs", {value}}}.dump() + "\n";
  const std::filesystem::path file = scratch.write("rows.jsonl", rows);
  const Tokenizer& tokenizer = testing::needle_fixture().tokenizer;

  const auto source = TrainingData(tokenizer, kEndToken, 1).open({.tasks = {}, .files = {{file}}}, 100);
  std::set<std::vector<Index>> samples;
  for (Index number = 0; number < 3; ++number) samples.insert(source->sample(number, 100).tokens);
  CHECK(samples.size() == 3);

  const auto model = testing::tiny_model(testing::tiny_config(AttentionKind::dense, tokenizer.vocab_size()));
  EvalSuite evaluation;
  evaluation.tasks.emplace(file, PromptTemplate("plain"), tokenizer);
  CHECK(evaluation.run(*model, scratch / "out").value().total().samples() == 3);
  std::vector<std::string> outputs;
  for (const RulerSample& row : read_ruler_file(scratch / "out/predictions.jsonl"))
    outputs.push_back(row.outputs.at(0));
  CHECK(outputs == std::vector<std::string>{"11", "22", "33"});
}

TEST_CASE("safetensors without metadata are read") {
  const testing::ScratchFolder scratch;
  const std::string header = R"({"w":{"dtype":"F32","shape":[1],"data_offsets":[0,4]}})";
  const std::string bytes =
      static_cast<char>(header.size()) + std::string(7, '\0') + header + std::string("\0\0\0\x40", 4);
  CHECK(read_safetensors(scratch.write("file", bytes)).at(0).values() == std::vector{2.F});
}

TEST_CASE("the share of a peak that is not known prints as n/a") {
  TimeProfile profile{.steps = 1, .step_seconds = 2, .kernels = {}};
  profile.kernels["product"] = {.calls = 1, .seconds = 2, .flops = 100e9};
  CHECK(profile_table(profile, {100e9, 0}).find("50.0 GFLOP/s      50%") != std::string::npos);
  CHECK(profile_table(profile, {0, 0}).find("50.0 GFLOP/s      n/a") != std::string::npos);
}

}  // namespace
}  // namespace spantrain
