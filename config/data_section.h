// The `data` section of a recipe or a stage.
#pragma once

#include "config/fields.h"
#include "config/recipe.h"
#include "data/settings.h"

namespace spantrain::inline config {

Field data_field(DataSettings& data);
// As the recipe was read before there was a `data.version`.
Recipe with_first_data_version(Recipe recipe);

std::vector<std::string> read_task_names(const Node& node);
// The one wording of an evaluation.
Field wording_field(std::string& wording);

// One node for each path that the value of a `file` key names.
std::vector<Node> file_nodes(const Node& node);

}  // namespace spantrain::inline config
