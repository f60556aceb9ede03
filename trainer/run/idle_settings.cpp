#include "trainer/run/idle_settings.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <functional>

#include "core/text.h"
#include "data/tasks/task.h"

namespace spantrain::inline run {
namespace {

using Warnings = std::vector<std::string>;

bool is_superlinear(const Stage& stage) { return stage.attention.settings.kind == AttentionKind::superlinear; }

// Positions below the window's size, or below `dense_below`, read every key.
bool window_holds(const Stage& stage) {
  const SpanSettings& spans = stage.attention.settings.spans;
  return is_superlinear(stage) && stage.length <= std::max(SpanGeometry(spans).window(), spans.dense_below);
}

bool trains_search(const Stage& stage) {
  return stage.steps > 0 && stage.attention.settings.has_router() && !window_holds(stage);
}

// For example "stage 2 (route)" or "stages 0, 1"; empty for none. Stages without steps do not count.
std::string stages_where(const Recipe& recipe, const std::function<bool(Index number)>& condition) {
  std::vector<Index> numbers;
  for (Index number = 0; number < std::ssize(recipe.stages); ++number) {
    if (recipe.stages[number].steps > 0 && condition(number)) numbers.push_back(number);
  }
  if (numbers.size() <= 1) return numbers.empty() ? "" : stage_label(recipe, numbers.front());
  return fmt::format("stages {}", fmt::join(numbers, ", "));
}

// Rows in RULER's format have needles, and only a sample tells a file's format.
bool lacks_needles(const Stage& stage, const SampleSource* source) {
  constexpr Index kSamples = 32;
  if (any_task(stage.data.tasks, &Task::has_evidence) || source == nullptr) return false;
  Index rows = 0;
  for (const RowCounts& counts : source->row_counts()) rows += counts.used();
  const auto is_copied = [](const SupervisedToken& token) { return token.needle.size() > 0; };
  for (Index number = 0; number < std::min(rows, kSamples); ++number) {
    if (std::ranges::any_of(source->sample(number, stage.length).supervised, is_copied)) return false;
  }
  return true;
}

void warn_of_attention(const Recipe& recipe, std::span<const std::shared_ptr<const SampleSource>> sources,
                       Warnings& warnings) {
  std::vector<std::string> keys = recipe.attention_keys;
  std::erase(keys, "kind");
  if (!keys.empty() &&
      stages_where(recipe, [&](Index number) { return is_superlinear(recipe.stages[number]); }).empty()) {
    warnings.push_back(
        fmt::format("attention.kind is dense in every stage, so these attention keys do nothing: {}; set "
                    "attention.kind to superlinear to convert the model",
                    join(keys, ", ")));
  }
  const std::string no_needles = stages_where(recipe, [&](Index number) {
    const Stage& stage = recipe.stages[number];
    return trains_search(stage) && stage.attention.router_loss == RouterLoss::needle &&
           lacks_needles(stage, sources[number].get());
  });
  if (!no_needles.empty())
    warnings.push_back(no_needles +
                       ": router_loss is needle, but the data has no needles; use distill, or add needle tasks");
  const std::string all_window =
      stages_where(recipe, [&](Index number) { return window_holds(recipe.stages[number]); });
  if (!all_window.empty()) {
    warnings.push_back(all_window +
                       ": the window holds the whole sequence, so attention is dense and the search learns "
                       "nothing; use a greater length, or a smaller attention.window or dense_below");
  }
  if (last_stage(recipe).attention.settings.has_router() && std::ranges::none_of(recipe.stages, trains_search))
    warnings.emplace_back("the export will have a search that this run never trained");
}

void warn_of_evaluation(const Recipe& recipe, const EvalRecipe& eval, Warnings& warnings) {
  std::vector<Index> lengths = eval.tasks.empty() ? std::vector<Index>() : eval.lengths;
  if (eval.text) lengths.insert(lengths.end(), eval.text->lengths.begin(), eval.text->lengths.end());
  const auto is_evaluated = [&lengths](Index length) { return std::ranges::count(lengths, length) > 0; };
  if (eval.before && !lengths.empty() && std::ranges::none_of(*eval.before, is_evaluated))
    warnings.emplace_back("eval.before.lengths has none of the lengths of eval.lengths or eval.text.lengths");
  if (!eval.text || eval.text->path.empty()) return;
  const auto is_the_text = [&eval](const WeightedFile& file) { return file.path == eval.text->path; };
  const std::string readers = stages_where(recipe, [&](Index number) {
    const DataSettings& data = recipe.stages[number].data;
    return (any_task(data.tasks, &Task::reads_prose) && data.haystack == eval.text->path) ||
           std::ranges::any_of(data.files, is_the_text);
  });
  if (!readers.empty())
    warnings.push_back(
        fmt::format("eval.text.path is training data of {}, so its perplexity will look too good", readers));
}

}  // namespace

Warnings idle_setting_warnings(const Recipe& recipe, std::span<const std::shared_ptr<const SampleSource>> sources) {
  Warnings warnings;
  warn_of_attention(recipe, sources, warnings);
  if (recipe.eval) warn_of_evaluation(recipe, *recipe.eval, warnings);
  const auto validates = [&recipe](Index number) { return !recipe.stages[number].data.validation.empty(); };
  if (recipe.checkpoint.best == BestBy::validation_loss && stages_where(recipe, validates).empty())
    warnings.emplace_back(
        "checkpoint.best is validation_loss, but no stage has data.validation, so none will be the best");
  for (std::string& warning : warnings) warning.insert(0, "warning: ");
  return warnings;
}

bool has_trained_search(const Checkpoint& checkpoint) {
  const Recipe recipe = parse_stored_recipe(checkpoint.recipe, checkpoint.model.path.string());
  const Index begun = checkpoint.step > 0 ? std::min(checkpoint.stage + 1, std::ssize(recipe.stages)) : 0;
  return std::any_of(recipe.stages.begin(), recipe.stages.begin() + begun, trains_search);
}

}  // namespace spantrain::inline run
