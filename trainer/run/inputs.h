// The model, tokenizer and data that a recipe names, opened and checked before training starts.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include <map>
#include "checkpoints/stored_model.h"
#include "config/recipe.h"
#include "data/tokenizer.h"
#include "data/training_data.h"
#include "trainer/eval/suite.h"

namespace spantrain::inline run {

struct Inputs {
  StoredModel start;  // has no weights if the model is made from scratch
  Tokenizer tokenizer;
  TrainingData data;
  std::vector<std::shared_ptr<const SampleSource>> sources;  // by stage; null for one that has no steps to do
  std::optional<EvalSuite> evaluation;
  std::vector<std::string> row_notes;        // per file: how many rows are used, cut or skipped
  std::map<Index, RowCounts> validations{};  // by stage, of those that have steps and validate
};

// For a new run. Trains the tokenizer if the recipe says so.
Inputs open_inputs(const Recipe& recipe);
// For a resumed run: takes the weights and tokenizer from `start`, and opens the stages from `first_stage` on.
Inputs open_inputs(const Recipe& recipe, StoredModel start, Index first_stage);

// The starting model without its weights, which are not fetched. A recipe that describes the model needs no folder.
StoredModel outline_of_model(const Recipe& recipe);

// `start` with the recipe's tokenizer in place of its own, or with a new one if it is made from scratch.
StoredModel with_tokenizer(const Recipe& recipe, StoredModel start);

// Says that `model.from` is not there, for a recipe that describes it.
std::string explain_absent_model(const Recipe& recipe);

// Returns a warning for each setting that is valid but probably unintended.
std::vector<std::string> recipe_warnings(const Recipe& recipe, const ModelConfig& config);

}  // namespace spantrain::inline run
