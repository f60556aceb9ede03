// Opening a model, generation, evaluation and the commands built on them.
#include <doctest/doctest.h>

#include <cmath>
#include <nlohmann/json.hpp>

#include "checkpoints/run_folder.h"
#include "checkpoints/safetensors.h"
#include "cli/commands.h"
#include "core/files.h"
#include "core/text.h"
#include "data/training_data.h"
#include "inference/batched_generation.h"
#include "inference/open_model.h"
#include "tests/checkpoints/tiny_model.h"
#include "tests/support/files.h"
#include "trainer/eval/suite.h"
#include "trainer/run/load_recipe.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using doctest::Contains;
using nlohmann::json;
using Sets = std::vector<std::string>;
using testing::values_by_name;

constexpr Index kVocabulary = 300;

const Tokenizer& tiny_tokenizer() {
  static const Tokenizer tokenizer = [] {
    const testing::ScratchFolder scratch;
    DataSettings data;
    data.tasks.clear();
    data.files.push_back(
        {scratch.write("rows.jsonl", R"({"input": "the grass is green, the sky is blue", "outputs": ["12"]})")});
    return train_tokenizer(data, kVocabulary);
  }();
  return tokenizer;
}

// Greedy, with no cache: the whole sequence is read again for each token.
std::vector<Index> continue_plainly(const Model& model, std::vector<Index> tokens, Index count) {
  for (Index i = 0; i < count; ++i) {
    InferenceState state = model.start_sequence(std::ssize(tokens));
    const std::vector<float> logits = model.extend(state, tokens, 1);
    tokens.push_back(std::ranges::max_element(logits) - logits.begin());
  }
  return {tokens.end() - count, tokens.end()};
}

std::vector<json> read_lines(const fs::path& file) {
  const std::string text = read_bytes(file);
  std::vector<json> rows;
  for (const std::string_view line : split(trim(text), "\n")) rows.push_back(json::parse(line));
  return rows;
}

// A run folder whose checkpoint is at a dense stage with a template of its own.
struct SavedRun {
  SavedRun() {
    Checkpoint checkpoint;
    checkpoint.model = stored_from(*model, {});
    checkpoint.model.extras.tokenizer = tiny_tokenizer().json();
    checkpoint.step = 2;
    checkpoint.stage = 1;
    const fs::path recipe = scratch.write("recipe.yaml", R"(
model: {hybrid_override_pattern: "M*-"}
attention: {kind: dense, window: 8}
stages:
  - {length: 1k, steps: 1}
  - {length: 1k, steps: 1, data: {template: "Q: {prompt} A:"}}
)");
    checkpoint.recipe = recipe_text(load_recipe(recipe, {}));
    write_checkpoint(checkpoint_path(run, 2), checkpoint);
  }

  std::map<std::string, std::vector<float>> probe(const json& tokens, const json& positions,
                                                  const Sets& sets = {}) const {
    const json input = {{"tokens", tokens}, {"loss_positions", positions}};
    std::vector<std::string> words = {
        "probe",    run,  "--input", scratch.write("input.json", input.dump()), "--out", scratch / "probe.safetensors",
        "--device", "cpu"};
    for (const std::string& set : sets) words.push_back("--set=" + set);
    run_command_line(words);
    return values_by_name(read_safetensors(scratch / "probe.safetensors"));
  }

  testing::ScratchFolder scratch;
  fs::path run = scratch / "run";
  std::unique_ptr<Model> model = testing::tiny_model(testing::tiny_config(AttentionKind::dense, kVocabulary));
};

TEST_CASE("generation equals rereading the whole sequence, for any chunk, and stops at any end token") {
  ModelConfig config = testing::tiny_config(AttentionKind::superlinear, kVocabulary);
  const std::vector<Index> prompt = tiny_tokenizer().encode("Pack my box with five dozen liquor jugs, quickly!");
  const std::vector<Index> expected = continue_plainly(*testing::tiny_model(config), prompt, 10);
  GenerationOptions options;
  options.max_new_tokens = 10;
  for (const Index chunk : {1, 7, 4096}) {
    options.prefill_chunk = chunk;
    CHECK(generate(*testing::tiny_model(config), prompt, options) == expected);
  }

  const std::vector<Index> cut(expected.begin(), std::ranges::find(expected, expected[4]));
  options.end_of_turn = expected[4];
  CHECK(generate(*testing::tiny_model(config), prompt, options) == cut);
  options.end_of_turn.reset();
  config.end_tokens.push_back(expected[4]);
  const auto model = testing::tiny_model(config);
  CHECK(generate(*model, prompt, options) == cut);
  CHECK_THROWS_AS(generate(*model, {}, options), InputError);
}

TEST_CASE("a batch of prompts gets the continuations that each would get alone, whenever each ends") {
  const auto model = testing::tiny_model(testing::tiny_config(AttentionKind::superlinear, kVocabulary));
  const std::vector<Index> text = tiny_tokenizer().encode("Pack my box with five dozen liquor jugs, quickly!");
  std::vector<GenerationRequest> requests;
  std::vector<std::vector<Index>> wanted;
  for (const Index new_tokens : {6, 0, 1, 9, 3}) {
    GenerationRequest& request = requests.emplace_back();
    request.prompt = std::span(text).subspan(new_tokens);
    request.options.max_new_tokens = new_tokens;
    request.options.prefill_chunk = 16;
    wanted.push_back(generate(*model, request.prompt, request.options).value());
  }
  CHECK(generate_batch(*model, requests) == wanted);
  Index asked = 0;
  requests[3].options.should_stop = [&] { return ++asked > 5; };
  CHECK_FALSE(generate_batch(*model, requests).has_value());

  const Index one = Session(*model, {}, 1).most_bytes(1000);
  CHECK(decoding_batch_size(*model, 1000, one / 2) == 1);
  CHECK(decoding_batch_size(*model, 1000, 3 * one) == 3);
}

TEST_CASE("tokens are drawn from the softmax at the temperature") {
  const std::vector<float> logits{0, -1e4, 2 * std::log(3.F)};
  std::array<int, 3> counts{};
  for (int i = 0; i < 4000; ++i) ++counts.at(choose_token(logits, 2, Random(1, "test", i)));
  CHECK(std::abs(counts[2] - 3000) < 100);
  CHECK(counts[1] == 0);
  CHECK(choose_token(logits, 1e-300, Random(1, "test")) == 2);
  CHECK_THROWS_AS(choose_token(std::vector{0.F, NAN}, 0, Random(1, "test")), Error);
}

TEST_CASE_FIXTURE(SavedRun, "a run opens at its stage's settings, and --set gives it search queries") {
  const OpenedModel dense = open_model(run, Device::cpu, {});
  CHECK(dense.settings.data.prompt_template == "Q: {prompt} A:");
  CHECK(values_by_name(stored_from(*dense.model, {}).weights) == values_by_name(stored_from(*model, {}).weights));

  const OpenedModel spans = open_model(run, Device::cpu, Sets{"attention.kind=superlinear", "attention.top_k=3"});
  CHECK(spans.model->config().attention.settings.spans.top_k == 3);
  CHECK(spans.model->config().attention.settings.spans.window == 8);
  CHECK(values_by_name(stored_from(*spans.model, {}).weights).at("backbone.layers.1.mixer.search_proj.weight")[0] != 0);

  CHECK_THROWS_WITH_AS(open_model(run, Device::cpu, Sets{"attention.topk=3"}), Contains("top_k"), InputError);
  CHECK_THROWS_WITH_AS(open_model(scratch / "absent", Device::cpu, {}), Contains("absent"), InputError);
  CHECK_THROWS_WITH_AS(open_model(scratch.path(), Device::cpu, {}), Contains("holds no model"), InputError);
  fs::resize_file(checkpoint_path(run, 2), 999);
  CHECK_THROWS_WITH_AS(open_model(run, Device::cpu, {}), Contains("damaged"), InputError);
}

TEST_CASE_FIXTURE(SavedRun, "a model opened for inference holds one copy of its weights, in the precision asked for") {
  const OpenedModel opened = open_model(run, Device::cpu, Sets{"precision=bf16"});
  for (const Parameter* parameter : opened.model->parameters()) {
    CHECK(parameter->frozen);
    CHECK(parameter->master.dtype() == (parameter->role == ParameterRole::matrix ? DType::bf16 : DType::fp32));
  }
}

TEST_CASE_FIXTURE(SavedRun, "probe gives the gradients of what freeze and lora leave to train") {
  const json tokens = {5, 9, 200, 31, 7};
  auto whole = probe(tokens, {1, 3});
  auto frozen = probe(tokens, {1, 3}, {"freeze=[lm_head]"});
  CHECK(frozen.size() + 1 == whole.size());
  CHECK(frozen["grad.backbone.embeddings.weight"] == whole["grad.backbone.embeddings.weight"]);
  auto adapted = probe(tokens, {1, 3}, {"lora.rank=2", "lora.targets=[v_proj]"});
  CHECK(adapted.size() == 4);
  CHECK(adapted["logits"] == whole["logits"]);
  CHECK(adapted["grad.backbone.layers.1.mixer.v_proj.lora_B.weight"].at(0) != 0);
}

TEST_CASE_FIXTURE(SavedRun, "an export is sharded on request, and stops at the end of a nemotron turn") {
  run_command_line({"export", run, "--out", scratch / "export", "--dtype=bf16", "--set=export.shard_size=10K",
                    "--set=data.template=nemotron"});
  CHECK(fs::exists(scratch / "export/model.safetensors.index.json"));
  CHECK(read_model(scratch / "export").config.end_tokens ==
        std::vector{kEndToken, tiny_tokenizer().find(kEndOfTurn).value_or(-1)});
  CHECK_THROWS_WITH_AS(open_source(scratch / "export", Sets{"model.from=."}), Contains("whole model"), InputError);
}

TEST_CASE_FIXTURE(SavedRun, "an export evaluates as its run does, on a grid of lengths and depths") {
  run_command_line({"export", run, "--out", scratch / "export"});
  const auto evaluate = [&](const std::string& model, const std::string& out, const Sets& flags) {
    std::vector<std::string> words = {"eval", scratch / model, "--out", scratch / out, "--depths=3"};
    words.insert(words.end(), flags.begin(), flags.end());
    run_command_line(words);
  };
  for (const std::string name : {"run", "export"})
    evaluate(name, "eval/" + name, {"--tasks=niah_single_1", "--lengths=1024,768"});
  CHECK(read_bytes(scratch / "eval/run/predictions.jsonl") == read_bytes(scratch / "eval/export/predictions.jsonl"));
  CHECK(open_model(scratch / "export", Device::cpu, {}).settings.data.prompt_template == "Q: {prompt} A:");

  const json cells = json::parse(read_bytes(scratch / "eval/export/scores.json"))["cells"];
  const std::vector<json> rows = read_lines(scratch / "eval/export/predictions.jsonl");
  REQUIRE(cells.size() == 6);
  REQUIRE(rows.size() == 6);
  for (int i = 0; i < 6; ++i) {
    CHECK(cells[i]["length"].get<int>() == (i < 3 ? 768 : 1024));
    CHECK(cells[i]["depth"].get<int>() == i % 3 * 50);
    if (i % 3 > 0) CHECK(rows[i]["index"].get<int>() > rows[i - 1]["index"].get<int>());
  }

  CHECK_THROWS_AS(evaluate("export", "never", {"--tasks=niah_single_1", "--lengths=1024,64"}), InputError);
  CHECK(json::parse(read_bytes(scratch / "export/spantrain.json"))["version"] == 1);
  scratch.write("export/spantrain.json", R"({"version": 2})");
  CHECK_THROWS_WITH_AS(evaluate("export", "never", {"--lengths=1024"}), Contains("upgrade spantrain"), InputError);
  scratch.write("export/spantrain.json", R"({"haystack": "/moved/away", "tasks": ["niah_single_2"]})");
  CHECK_THROWS_WITH_AS(evaluate("export", "never", {"--lengths=1024,64"}), Contains("--haystack"), InputError);
  CHECK_FALSE(fs::exists(scratch / "never"));
}

TEST_CASE_FIXTURE(SavedRun, "a file's rows are scored on what the model generates, and binned") {
  GenerationOptions options;
  const auto tokens = generate(*model, tiny_tokenizer().encode("Q: one two A: it is"), options);
  const std::string answer = tiny_tokenizer().decode(tokens.value_or(std::vector<Index>{}));
  std::string lines;
  for (const json& outputs : {json::array({answer}), json::array({answer, "never said"})}) {
    lines +=
        json{{"input", "one two"}, {"answer_prefix", " it is"}, {"outputs", outputs}, {"length", 4000}}.dump() + "\n";
  }
  lines += R"({"input": "the key 1234567 ", "outputs": ["1234567"], "length": 6000, "mine": true})";
  EvalSuite evaluation;
  evaluation.tasks.emplace(scratch.write("niah_multivalue/validation.jsonl", lines), PromptTemplate("Q: {prompt} A:"),
                           tiny_tokenizer());

  CHECK_FALSE(evaluation.run(*model, scratch / "eval", [calls = 0]() mutable { return ++calls > 2; }));
  CHECK_FALSE(fs::exists(scratch / "eval"));
  REQUIRE(evaluation.run(*model, scratch / "eval"));
  const json scores = json::parse(read_bytes(scratch / "eval/scores.json"));
  CHECK(scores["score"].get<double>() == 50);
  CHECK(scores["exact"].get<double>() == doctest::Approx(100.0 / 3));
  CHECK(scores["cells"].dump() == json::parse(R"([
      {"task": "niah_multivalue", "length": 4096, "depth": 0.0, "samples": 2, "score": 75.0, "exact": 50.0,
       "routing_misses": 0, "reading_misses": 0},
      {"task": "niah_multivalue", "length": 6144, "depth": 50.0, "samples": 1, "score": 0.0, "exact": 0.0,
       "routing_misses": 0, "reading_misses": 1}])")
                                      .dump());
  const std::vector<json> rows = read_lines(scratch / "eval/predictions.jsonl");
  CHECK(rows.at(0)["pred"].get<std::string>() == answer);
  CHECK(rows.at(2).contains("mine"));
  CHECK(read_bytes(scratch / "eval/heatmap.svg").find("niah_multivalue") != std::string::npos);
}

TEST_CASE_FIXTURE(SavedRun, "probe takes positions in any order and with repeats, and names what is out of range") {
  const json tokens = {5, 9, 200, 31, 7};
  auto early = probe(tokens, json::array({0}));
  auto late = probe(tokens, json::array({3}));
  auto mixed = probe(tokens, {3, 0, 3});
  const auto near = [](double value) { return doctest::Approx(value).epsilon(1e-4); };
  CHECK(mixed["loss"].at(0) == near((early["loss"].at(0) + 2 * late["loss"].at(0)) / 3));
  for (Index row = 0; row < 3; ++row) {
    CHECK(mixed["logits"].at(row * kVocabulary) == near((row == 1 ? early : late)["logits"].at(0)));
  }
  for (const Parameter* parameter : model->parameters()) {
    const std::string name = "grad." + parameter->name;
    CHECK(mixed[name].at(0) == near((early[name].at(0) + 2 * late[name].at(0)) / 3));
  }
  CHECK_THROWS_WITH_AS(probe({5, 300}, json::array({0})), Contains("tokens[1] is 300"), InputError);
  CHECK_THROWS_WITH_AS(probe(tokens, {0, 4}), Contains("loss_positions[1] is 4"), InputError);
  CHECK_THROWS_WITH_AS(probe(tokens, json::array()), Contains("loss_positions"), InputError);
}

}  // namespace
}  // namespace spantrain
