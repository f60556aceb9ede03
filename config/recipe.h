// A recipe with every default filled in and every path absolute. docs/recipes.md describes the keys.
#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include <map>
#include "autograd/router_loss.h"
#include "config/node.h"
#include "data/settings.h"
#include "layers/config.h"
#include "layers/parallel_config.h"
#include "layers/tuning.h"

namespace spantrain::inline config {

enum class Recompute : std::uint8_t { automatic, on, off };
enum class Schedule : std::uint8_t { cosine, linear, constant };

struct AttentionRecipe {
  AttentionSettings settings{AttentionKind::superlinear, {}};
  RouterLoss router_loss = RouterLoss::none;
  double router_weight = 1;
  bool router_only = false;  // no cross-entropy: only the search learns, from the router loss
};

enum class OptimizerKind : std::uint8_t { adamw, muon };

struct OptimizerRecipe {
  double lr = 1e-3;
  double beta1 = 0.9;
  double beta2 = 0.98;
  double eps = 1e-8;
  double weight_decay = 0;
  double clip = 1;  // 0 for none
  Index warmup = 20;
  double warmup_share = 0;  // of a stage's steps; above 0, it takes the place of `warmup`
  Schedule schedule = Schedule::cosine;
  double min_lr_ratio = 0.1;
  OptimizerKind kind = OptimizerKind::adamw;
};

// Load balancing for a mixture of experts. A value of 0 turns that method off.
struct MoeRecipe {
  double bias_rate = 0;
  double balance_weight = 0;
};

// A stage ends early once the means over its last `over` steps meet every goal that is given.
struct Until {
  std::optional<double> accuracy;
  std::optional<double> hit_rate;
  std::optional<double> loss;
  Index over = 50;
  Index min_steps = 0;
};

// Its chunk, context_parallel, attention, data, optimizer and moe are the recipe's, with the stage's overrides
// applied.
struct Stage {
  std::string name;
  Index length = 0;
  Index min_length = 0;  // equal to `length` unless lengths are drawn
  Index steps = 0;
  double epochs = 0;  // above 0 until load_recipe() has counted the rows and set `steps`
  Index batch = 1;
  Index micro_batch = 1;
  std::optional<Index> chunk;
  std::optional<Index> context_parallel;
  std::optional<Until> until;
  AttentionRecipe attention;
  DataSettings data;
  OptimizerRecipe optimizer;
  MoeRecipe moe;
};

enum class BestBy : std::uint8_t { score, validation_loss };

struct CheckpointRecipe {
  Index every = 100;  // 0 for only at the end and on a stop
  Index keep = 3;
  BestBy best = BestBy::score;
};

// How many samples to take at each length.
struct SampleCounts {
  Index others = 1;  // at a length that `by_length` does not name
  std::map<Index, Index> by_length{};

  Index at(Index length) const { return by_length.contains(length) ? by_length.at(length) : others; }
};

struct EvalTextRecipe {
  std::filesystem::path path;  // empty for the part of the default prose that training never reads
  std::vector<Index> lengths;  // by default those of `eval`
  SampleCounts samples;
};

struct EvalRecipe {
  std::vector<std::string> tasks;  // by default the last stage's; there may be none, beside a text or prompts
  std::vector<Index> lengths;      // by default the last stage's
  Index depths = 11;
  SampleCounts samples;
  Index every = 0;                        // 0 for only after the last step
  std::filesystem::path haystack;         // by default the last stage's
  std::vector<std::filesystem::path> qa;  // by default the last stage's
  std::uint64_t seed = 42;
  std::string wording = "ruler";
  std::optional<EvalTextRecipe> text;
  std::vector<std::string> prompts;
  Index max_new_tokens = 64;  // of each prompt's continuation
  // If set, model.from is evaluated too, at those of the lengths above that are among these.
  std::optional<std::vector<Index>> before;
};

// The recipe keys that also apply to a model opened without a recipe, as by `eval` or `generate`.
struct ModelSettings {
  std::uint64_t seed = 1;
  Recompute recompute = Recompute::automatic;
  std::optional<Index> chunk;  // empty for `auto`, and 0 for none
  bool offload = false;
  bool skip_unread_rows = true;
  Tuning tuning;  // precision, freeze and lora
  AttentionRecipe attention;
  DataSettings data;
};

struct Recipe : ModelSettings {
  std::filesystem::path model_from;
  // The config.json keys of a model made from scratch. Beside `model_from` they are optional, and describe that model.
  std::string model_json;
  ModelConfig model;  // parsed from model_json
  std::filesystem::path tokenizer;
  std::optional<Sharding> sharding;       // empty for `auto`
  std::optional<Index> context_parallel;  // likewise
  OptimizerRecipe optimizer;
  MoeRecipe moe;
  std::vector<Stage> stages;
  Index validate_every = 100;  // steps between two passes over data.validation; 0 for only at each stage's end
  Index stop_after_skips = 3;  // this many steps in a row that are not finite end the run
  double rank_timeout = 600;   // seconds for which a rank may be stuck or cut off before the job ends
  CheckpointRecipe checkpoint;
  std::optional<EvalRecipe> eval;
  std::vector<std::string> attention_keys;  // those that the user has written, in any section; for warnings
};

// Checks every key, and touches no file. `attention` is what the recipe's own section starts from. Commands use
// load_recipe(), which adds the defaults that lie in the model's and the tokenizer's files.
Recipe read_recipe(const Node& root, const AttentionSettings& attention = AttentionRecipe().settings);

// Throws if the path that `node` gives does not exist.
void check_exists(const Node& node);
// Calls check_exists() on every input file at or under `node`. With `resuming`, the tokenizer may be missing, since the
// checkpoint holds it.
void check_files(const Node& node, bool resuming);

// The resolved recipe as YAML, and back. Reading it touches no file; `source` names it in messages.
std::string recipe_text(const Recipe& recipe);
Recipe parse_stored_recipe(const std::string& text, const std::string& source);

// `settings` with each KEY=VALUE of `sets` applied. Start from the model's own attention settings.
ModelSettings apply_sets(ModelSettings settings, std::span<const std::string> sets);

// The values of the key `sharding`.
std::string name_of(Sharding sharding);
std::optional<Sharding> parse_sharding(const std::string& text);

// The last stage that has any steps. Export and evaluation use its data settings.
const Stage& last_stage(const Recipe& recipe);

// For example "stage 2 (route)".
std::string stage_label(const Recipe& recipe, Index stage);

// Rounds up, ignoring floating-point error: 0.07 x 100 gives 7, not 8.
Index whole_steps(double steps);

}  // namespace spantrain::inline config
