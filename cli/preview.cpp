// spantrain preview: one training sample, as the model will see it.
#include <algorithm>
#include <nlohmann/json.hpp>

#include "cli/commands.h"
#include "core/terminal.h"
#include "distributed/ranks.h"
#include "trainer/run/inputs.h"
#include "trainer/run/load_recipe.h"
#include "trainer/step/batches.h"

namespace spantrain::inline cli {
namespace {

struct PreviewOptions {
  std::string recipe;
  Index stage = 0;
  Index sample = 0;
  bool json = false;
  EngineOptions engine;
};

// The sample that training would use at this index of the stage, assuming that no earlier stage ends early.
TrainingSample sample_in_run(const Recipe& recipe, const SampleSource& source, const PreviewOptions& options) {
  Index number = options.sample;
  for (Index earlier = 0; earlier < options.stage; ++earlier)
    number += checked_product(recipe.stages[earlier].steps, recipe.stages[earlier].batch);
  Stage stage = recipe.stages[options.stage];
  const Index first_of_step = number - options.sample % stage.batch;
  stage.batch = 1;  // A step's length does not depend on it.
  return source.sample(number, make_step_data(source, stage, recipe.seed, first_of_step).length);
}

void print_for_probe(const TrainingSample& sample) {
  std::vector<Index> positions;
  for (const SupervisedToken& token : sample.supervised) positions.push_back(token.position - 1);
  nlohmann::ordered_json fields = {{"tokens", sample.tokens}, {"loss_positions", positions}};
  if (!sample.later_starts.empty()) fields["sequence_starts"] = sample.later_starts;
  fmt::print("{}\n", fields.dump());
}

void print_marked(const TrainingSample& sample, const Tokenizer& tokenizer) {
  std::vector<bool> learnt(sample.tokens.size());
  for (const SupervisedToken& token : sample.supervised) learnt[token.position] = true;
  for (std::size_t begin = 0, end = 0; begin < learnt.size(); begin = end) {
    if (std::ranges::binary_search(sample.later_starts, static_cast<Index>(begin)))
      fmt::print("\n--- a new sequence ---\n");
    const auto next = std::ranges::upper_bound(sample.later_starts, static_cast<Index>(begin));
    const std::size_t limit = next == sample.later_starts.end() ? learnt.size() : *next;
    while (end < limit && learnt[end] == learnt[begin]) ++end;
    const std::string text = printable(tokenizer.decode(std::span(sample.tokens).subspan(begin, end - begin)));
    fmt::print("{}", learnt[begin] ? highlighted("⟦" + text + "⟧", stdout) : text);
  }
  fmt::print("\n");
  flush_output();
  log_line(
      fmt::format("{} tokens, of which the {} between ⟦ and ⟧ carry loss", learnt.size(), sample.supervised.size()));
}

void run_preview(const PreviewOptions& options) {
  const Recipe recipe = load_recipe(options.recipe, options.engine.sets);
  require(options.stage < std::ssize(recipe.stages), "--stage: the recipe's stages are 0 to {}",
          recipe.stages.size() - 1);
  require(options.sample < Index{1} << 56, "--sample: {} is too large", options.sample);
  // Only the wanted stage's data is read.
  Recipe one_stage = recipe;
  one_stage.eval.reset();
  for (Index number = 0; number < std::ssize(recipe.stages); ++number) {
    one_stage.stages[number].steps = number == options.stage ? 1 : 0;
    one_stage.stages[number].data.validation.clear();
  }
  const Inputs inputs = open_inputs(one_stage, with_tokenizer(recipe, outline_of_model(recipe)), 0);
  for (const std::string& note : inputs.row_notes) tell(note);
  const TrainingSample sample = sample_in_run(recipe, *inputs.sources[options.stage], options);
  if (options.json) return print_for_probe(sample);
  print_marked(sample, inputs.tokenizer);
}

}  // namespace

void add_preview(Program& program) {
  const auto options = std::make_shared<PreviewOptions>();
  Command command(program, "preview", "Show a training sample, and which of its tokens carry loss", "demo --sample 3");
  command.path("RECIPE", "", kRecipeHelp, options->recipe).required();
  command.value("--stage", "N", "The stage's index, counted from 0 (default: 0)", options->stage, at_least<Index>(0));
  command.value("--sample", "N", "The sample's index within the stage, counted from 0 (default: 0)", options->sample,
                at_least<Index>(0));
  command.json(options->json);
  command.engine(options->engine);
  command.runs([options] { run_preview(*options); });
}

}  // namespace spantrain::inline cli
