// Reading, checking and writing recipes.
#include "config/recipe.h"

#include <doctest/doctest.h>

#include "config/changes.h"
#include "config/stages.h"
#include "core/files.h"
#include "core/text.h"
#include "core/units.h"
#include "tests/support/files.h"
#include "trainer/run/inputs.h"
#include "trainer/run/load_recipe.h"

namespace spantrain {
namespace {

namespace fs = std::filesystem;
using doctest::Contains;
using Sets = std::vector<std::string>;

const std::string kModel = "model: {hybrid_override_pattern: \"M*-\"}\n";
const std::string kSmallest = kModel + "stages: [{length: 4k, steps: 3}]\n";

const std::string kEveryKey = R"(seed: 18446744073709551615
precision: bf16
freeze: [embeddings, "layers.[0-1].*_proj"]
lora: {rank: 4, alpha: 8, targets: [q_proj, "*"], also_train: norm}
moe: {bias_rate: 1e-3, balance_weight: 1e-4}
validate_every: 9
recompute: true
skip_unread_rows: false
model: {hybrid_override_pattern: "*M-", vocab_size: 2K, layer_norm_epsilon: 1e-6, time_step_limit: [0, .inf]}
attention: {search_exponent: 1/3, span_exponent: 2/3, backward_factor: 3, router_loss: needle, router_weight: 0.5}
data:
  tasks: {niah_single_1: 1, niah_multikey_1: 4}
  haystack: "texts/é: a.txt"
  validation: texts/words.txt
  overlong: truncate
  words: {adjectives: texts/words.txt, nouns: ./texts/../texts/words.txt}
  template: "Q: \"{prompt}\"\n\tA:"
optimizer: {lr: 1e-4, betas: [0.8, 0.9], eps: 1e-9, schedule: linear, min_lr_ratio: 0}
stages:
  - {name: base, length: 65_536, min_length: 3K, steps: 4, batch: 6, micro_batch: 4, attention: {kind: dense},
     data: {file: texts/words.txt, haystack: null}, until: {accuracy: 0.98, loss: 0.1, over: 2, min_steps: 3}}
  - {length: 1M, steps: 1e1, data: {tasks: [niah_single_3]}, optimizer: {lr: 2.0e-5}, until: {hit_rate: 0.9}}
  - {length: 1k, steps: 0, moe: {bias_rate: 0}, data: {tasks: {niah_single_1: 1, niah_multikey_1: 4}, validation: null,
     file: {"texts/é: a.txt": 2, texts/words.txt: 0.5}, overlong: null}}
checkpoint: {every: 7, keep: 2}
eval: {lengths: [4k, 64K], every: 5, haystack: texts}
)";

struct Recipes {
  Recipes() {
    fs::create_directory(folder / "texts");
    folder.write("texts/é: a.txt", "prose");
    folder.write("texts/words.txt", "word");
    folder.write("base/config.json", R"({"model_type": "nemotron_h", "hybrid_override_pattern": "MM"})");
  }

  Recipe load(const std::string& text, const Sets& sets = {}) const {
    return load_recipe(folder.write("r.yaml", text), sets);
  }

  // The message, or nothing if the recipe is taken.
  std::string refusal(const std::string& text, const Sets& sets = {}) const {
    try {
      load(text, sets);
    } catch (const InputError& error) {
      return error.what();
    }
    return "";
  }

  // Of resuming with `sets`, two steps into stage 1.
  void resume_with(const Sets& sets) const {
    const Recipe before = load(kEveryKey);
    const Recipe now = load(kEveryKey, sets);
    check_changes({before, fingerprint_files(before)}, {now, fingerprint_files(now)}, 1, 2);
  }

  testing::ScratchFolder folder;
};

TEST_CASE_FIXTURE(Recipes, "a recipe's values are read in every spelling, and stages inherit them") {
  const Recipe recipe = load(kEveryKey);
  CHECK(recipe.seed == UINT64_MAX);
  CHECK(recipe.recompute == Recompute::on);
  CHECK(recipe.model.vocab_size == 2048);
  CHECK(recipe.model.norm_epsilon == 1e-6);
  CHECK(recipe.data.haystack == folder / "texts/é: a.txt");
  CHECK(fs::equivalent(recipe.data.nouns, recipe.data.adjectives));

  const Stage& first = recipe.stages.at(0);
  CHECK(first.length == 65536);
  CHECK(first.min_length == 3072);
  CHECK(first.attention.settings.kind == AttentionKind::dense);
  CHECK(first.optimizer.lr == 1e-4);
  CHECK(first.data.tasks.empty());
  CHECK(first.data.haystack.empty());

  const Stage& second = recipe.stages.at(1);
  CHECK(second.steps == 10);
  CHECK(second.attention.settings.kind == AttentionKind::superlinear);
  CHECK(second.attention.settings.spans.search_exponent == 1.0 / 3);
  CHECK(second.optimizer.lr == 2e-5);
  CHECK(second.optimizer.beta1 == 0.8);
  CHECK(second.data.tasks == std::vector<WeightedTask>{{"niah_single_3"}});
  CHECK(recipe.tuning == Tuning{DType::bf16, {"embeddings", "layers.[0-1].*_proj"}, {4, 8, {"q_proj", "*"}, {"norm"}}});

  const Stage& mixed = recipe.stages.at(2);
  CHECK(mixed.data.tasks == recipe.data.tasks);
  CHECK(mixed.data.files ==
        std::vector<WeightedFile>{{folder / "texts/é: a.txt", 2}, {folder / "texts/words.txt", 0.5}});
  CHECK(mixed.moe.bias_rate == 0);
  CHECK(mixed.moe.balance_weight == 1e-4);
  CHECK(recipe.eval->tasks == Sets{"niah_single_3"});
}

TEST_CASE_FIXTURE(Recipes, "the resolved recipe reads back as the same recipe, from any folder") {
  const Recipe recipe = load(kEveryKey);
  const std::string text = recipe_text(recipe);
  CHECK(text.find("eps: 1.0e-09") != std::string::npos);
  const testing::ScratchFolder elsewhere;
  for (const Recipe& again : {load_recipe(elsewhere.write("recipe.yaml", text), {}), parse_stored_recipe(text, "")}) {
    CHECK(recipe_text(again) == text);
    CHECK(again.model == recipe.model);
    CHECK(again.tuning == recipe.tuning);
    for (const int stage : {0, 1, 2}) {
      CHECK(again.stages[stage].data == recipe.stages[stage].data);
      CHECK(again.stages[stage].attention.settings == recipe.stages[stage].attention.settings);
      CHECK(flow_text(whole_stage(again.stages[stage])) == flow_text(whole_stage(recipe.stages[stage])));
    }
  }
}

TEST_CASE_FIXTURE(Recipes, "merges apply, with local keys and then the earlier base winning") {
  const Recipe recipe = load(kModel + R"(stages:
  - &a {length: 1k, steps: 1, batch: 2}
  - &b {length: 2k, steps: 2, name: b}
  - {steps: 3, <<: [*a, *b]})");
  CHECK(recipe.stages[2].steps == 3);
  CHECK(recipe.stages[2].length == 1024);
  CHECK(recipe.stages[2].batch == 2);
  CHECK(recipe.stages[2].name == "b");
}

TEST_CASE_FIXTURE(Recipes, "--set changes values, lists and maps, and only the place that it names") {
  const Recipe recipe = load(kModel + "stages: [&a {length: 1k, steps: 1}, *a]",
                             {"stages.0.steps=5", "stages.2={length: 2k, steps: 7}", "optimizer.betas=[0.5, 0.6]",
                              "data.tasks=niah_single_3,niah_multivalue", "model.hybrid_override_pattern=*M",
                              "data.haystack=.", "data.template={prompt} Answer: "});
  CHECK(recipe.stages[0].steps == 5);
  CHECK(recipe.stages[1].steps == 1);
  CHECK(recipe.stages[2].length == 2048);
  CHECK(recipe.stages[2].optimizer.beta2 == 0.6);
  CHECK(recipe.data.tasks.size() == 2);
  CHECK(recipe.model.pattern() == "*M");
  CHECK(recipe.data.haystack == fs::current_path());
  CHECK(recipe.data.prompt_template == "{prompt} Answer: ");

  const std::string file = "data.file=" + (folder / "texts/words.txt").string();
  CHECK(load(kSmallest + "data: {tasks: [niah_single_1]}", {file}).data.tasks.empty());
  CHECK(load(kSmallest + "data: {tasks: [niah_single_1], file: r.yaml}", {file}).data.tasks.size() == 1);
  CHECK(load(kSmallest, {file, "data.tasks=niah_single_3"}).data.files.size() == 1);
  CHECK(apply_sets({}, Sets{"precision=bf16", "freeze=a,b", "lora.alpha=2"}).tuning ==
        Tuning{DType::bf16, {"a", "b"}, {.rank = 16, .alpha = 2}});
  CHECK(load(kEveryKey, {"precision=fp32", "freeze=null", "lora=null"}).tuning == Tuning());
  CHECK(apply_sets({.data = {.tasks = {}}}, Sets{"data.template=nemotron"}).data.prompt_template == "nemotron");
  CHECK(apply_sets({}, Sets{"attention.top_k=3"}).attention.settings.spans.top_k == 3);
  CHECK_THROWS_WITH_AS(apply_sets({}, Sets{"attention.topk=3"}), Contains("'top_k'"), InputError);
}

TEST_CASE_FIXTURE(Recipes, "a bad recipe is refused with its place and its cause") {
  const struct {
    std::string text;
    Sets sets;
    Sets expected;
  } cases[] = {
      {kSmallest + "optimizer:\n  lr: 1\n  warmpu: 5", {}, {"r.yaml:5", "optimizer.warmpu", "'warmup'"}},
      {kModel + "stage: []", {}, {"r.yaml:2", "'stages'"}},
      {kModel + "stages:\n - {length: 1k, steps: 1, attention: {topk: 1}}", {}, {":3", "stages.0.attention.topk"}},
      {kSmallest, {"model.hiden_size=8"}, {"--set model.hiden_size=8", "'hidden_size'"}},
      {kSmallest, {"optimiser.lr=1"}, {"--set optimiser.lr=1", "'optimizer'"}},
      {kSmallest, {"stages.3.steps=1"}, {"a list of 1", "'3'"}},
      {kSmallest, {"seed"}, {"KEY=VALUE"}},
      {kSmallest + "seed: 1\n\nseed: 2", {}, {"'seed'", "line 3", "line 5"}},
      {kSmallest + "optimizer: {lr: -1}", {}, {":3", "optimizer.lr", "-1"}},
      {kSmallest + "optimizer: {lr: .nan}", {}, {"optimizer.lr"}},
      {kSmallest + "optimizer: {lr: }", {}, {"optimizer.lr", "nothing"}},
      {kSmallest + "optimizer: {betas: [0.9, 1]}", {}, {"optimizer.betas.1"}},
      {kSmallest + "optimizer: {schedule: cosin}", {}, {"'cosine'"}},
      {kSmallest + "attention:\n  top_k: 2\n  span_exponent: 7", {}, {":5", "span_exponent"}},
      {kSmallest + "precision: fp16", {}, {":3", "fp16"}},
      {kSmallest + "lora: {rnak: 4}", {}, {"lora.rnak", "'rank'"}},
      {kSmallest + "lora: {targets: []}", {}, {"'targets' is empty"}},
      {kSmallest + "lora: true", {}, {"lora", "keys with values"}},
      {kSmallest + "freeze: [{a: b}]", {}, {"freeze.0"}},
      {kSmallest + "moe: {bias_rate: -1}", {}, {"moe.bias_rate"}},
      {kSmallest, {"stages.0.precision=bf16"}, {"stages.0.precision"}},
      {kSmallest + "data: {tasks: [niah_singel_1]}", {}, {"'niah_single_1'"}},
      {kSmallest + "data: {file: [r.yaml, absent.jsonl]}", {}, {"data.file.1", "absent.jsonl"}},
      {kSmallest + "data: {file: {absent.jsonl: 2}}", {}, {":3", "absent.jsonl"}},
      {kSmallest + "data: {file: {r.yaml: 0}}", {}, {"above 0"}},
      {kSmallest + "data: {file: [r.yaml, ./r.yaml]}", {}, {"twice"}},
      {kSmallest + "data: {tasks: null}", {}, {"nothing is left"}},
      {kSmallest + "data: {validation: absent.jsonl}", {}, {"data.validation", "absent.jsonl"}},
      {kSmallest + "data: {overlong: drop}", {}, {"data.overlong", "truncate"}},
      {kSmallest + "data: {haystack: absent.txt}", {}, {":3", "data.haystack", "absent.txt"}},
      {kSmallest + "data: {template: no place}", {}, {"data.template", "{prompt}"}},
      {"model: {from: absent}\nstages: [{length: 1k, steps: 1}]", {}, {":1", "model.from", "absent"}},
      {"model: {from: absent, hidden_size: 8}\nstages: [{length: 1k, steps: 1}]", {}, {"model.from", "absent"}},
      {kSmallest, {"model.from=" + (folder / "base").string()}, {":1", "its own sizes", "\"MM\""}},
      {kSmallest, {"model.num_key_value_heads=5"}, {"num_key_value_heads"}},
      {kSmallest, {"stages.0.steps=2.5"}, {"whole number"}},
      {kSmallest, {"stages.0.steps=0"}, {"nothing to train"}},
      {kSmallest, {"stages.0.min_length=8k"}, {"min_length 8192"}},
      {kSmallest, {"stages.0.length=4096M"}, {"too large"}},
      {kSmallest, {"stages.0.until={over: 3}"}, {"give a goal"}},
      {kSmallest, {"stages.0.until.hit_rate=1", "attention.kind=dense"}, {"no router"}},
      {kModel + "stages: [{steps: 1}]", {}, {"stages.0", "'length'"}},
      {"", {}, {"needs 'model'"}},
      {"just words", {}, {"keys with values"}},
      {kSmallest + "data: {tasks: [", {}, {"r.yaml:", "not valid YAML"}},
      {kSmallest + "---\nseed: 2", {}, {"second YAML document"}},
      {kSmallest + "eval: &loop {tasks: *loop}", {}, {"too large"}},
  };
  for (const auto& bad : cases) {
    const std::string message = refusal(bad.text, bad.sets);
    for (const std::string& part : bad.expected) {
      CHECK_MESSAGE(message.find(part) != std::string::npos, "'", part, "' is not in: ", message);
    }
  }
}

TEST_CASE_FIXTURE(Recipes, "keys beside model.from stand in for an absent model, and only for that") {
  const std::string rest = "hybrid_override_pattern: MM, mamba_d_conv: 4}\nstages: [{length: 1k, steps: 1}]";
  CHECK(load("model: {from: absent, " + rest).model.pattern() == "MM");
  CHECK(load("model: {from: base, " + rest).model_json.empty());
  CHECK_THROWS_WITH_AS(load("model: {from: base, " + rest, {"model.mamba_d_conv=3"}), Contains("mamba_d_conv"),
                       InputError);
  CHECK_THROWS_WITH_AS(load("model: {from: base, " + rest, {"model.from=mistyped"}), Contains("mistyped"), InputError);
}

TEST_CASE_FIXTURE(Recipes, "settings that leave keys unreachable get one warning, which names the first") {
  CHECK(recipe_warnings(load(kSmallest), {}).empty());
  const Recipe recipe = load(
      kSmallest, {"attention={window: 0, backward_factor: 1, forward_factor: 0}", "stages.1={length: 1k, steps: 1}"});
  const auto hole = SpanGeometry(recipe.attention.settings.spans).first_hole(4096);
  const Sets warnings = recipe_warnings(recipe, recipe.model);
  REQUIRE(warnings.size() == 1);
  CHECK(warnings[0].find(fmt::format("key {} from position {}.", hole->key, hole->position)) != std::string::npos);
}

TEST_CASE_FIXTURE(Recipes, "a resume takes harmless changes, and names the others") {
  CHECK_NOTHROW(resume_with({"checkpoint.every=1", "eval.depths=3", "recompute=auto", "stages.1.steps=2",
                             "stages.1.until=null", "stages.0.micro_batch=1", "stages.2={length: 1k, steps: 1}",
                             "data.validation=null", "validate_every=1"}));
  for (const std::string set :
       {"seed=2", "model.hidden_size=8", "stages.0.steps=5", "stages.1.steps=1", "stages.1.length=2M",
        "stages.1.optimizer.lr=1", "stages.1.attention.top_k=1", "precision=fp32", "freeze=norm", "lora.alpha=1",
        "lora=null", "moe.bias_rate=0", "data.overlong=skip"}) {
    CHECK_THROWS_WITH_AS(resume_with({set}), Contains(set.substr(0, set.find('=')).c_str()), InputError);
  }
  CHECK_THROWS_WITH_AS(resume_with({"stages=[{length: 1k, steps: 9}]"}), Contains("stages.1: removed"), InputError);
  const std::string rows = folder.write("rows.jsonl", "word");
  CHECK_NOTHROW(resume_with({"stages.0.data.file=" + rows}));
  for (const std::string& mix : {"{" + rows + ": 2}", "[" + rows + ", /dev/null]"})
    CHECK_THROWS_WITH_AS(resume_with({"stages.0.data.file=" + mix}), Contains("stages.0.data.file"), InputError);
  CHECK_NOTHROW(resume_with({"data.haystack=" + folder.write("moved.txt", "prose").string()}));
  CHECK_THROWS_WITH_AS(resume_with({"data.haystack=" + folder.write("other.txt", "verse").string()}),
                       Contains("stages.1.data.haystack"), InputError);
}

TEST_CASE("durations and sizes") {
  CHECK(parse_duration("3h50m") == 13800);
  CHECK(parse_duration("3:50:00") == 13800);
  CHECK(parse_duration("1d 0.5s") == 86400.5);
  CHECK(parse_duration("90") == 90);
  for (const char* bad : {"", "0", "-5s", "3h50", "3:50", "5ms", "soon"})
    CHECK_THROWS_AS(parse_duration(bad), InputError);
  CHECK(parse_bytes("80G") == Index{80} << 30);
  CHECK(parse_bytes("1.5 MiB") == 3 << 19);
  CHECK(parse_bytes("2kb") == 2048);
  CHECK(parse_bytes("512") == 512);
  for (const char* bad : {"", "G", "-1G", "8X", "8GG"}) CHECK_THROWS_AS(parse_bytes(bad), InputError);
  CHECK(format_duration(13799.9) == "3h50m");
  CHECK(format_count(999'990) == "1.0M");
}

}  // namespace
}  // namespace spantrain
