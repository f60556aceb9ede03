// The `data` section of a recipe or a stage.
#pragma once

#include "config/fields.h"
#include "config/recipe.h"
#include "data/settings.h"

namespace spantrain::inline config {

Field data_field(DataSettings& data);
// Sets data.version to 1, which is how recipes were read before that key existed.
Recipe with_first_data_version(Recipe recipe);

// The name `ruler` stands for RULER's thirteen tasks.
std::vector<std::string> read_task_names(const Node& node);
// The `qa` key of `data` and of `eval`.
Field qa_field(std::vector<std::filesystem::path>& files);
// The `wording` key of an evaluation, which takes a single name.
Field wording_field(std::string& wording);

// Like read_path(), but also accepts a name of built-in data, such as builtin:prose.
std::filesystem::path read_data_path(const Node& node);
// One node for each path that the value of a `file` key names.
std::vector<Node> file_nodes(const Node& node);

}  // namespace spantrain::inline config
