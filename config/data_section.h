// The `data` section of a recipe or a stage.
#pragma once

#include "config/fields.h"
#include "data/settings.h"

namespace spantrain {

Field data_field(DataSettings& data);

std::vector<std::string> read_task_names(const Node& node);
// The one wording of an evaluation.
Field wording_field(std::string& wording);

// One node for each path that the value of a `file` key names.
std::vector<Node> file_nodes(const Node& node);

}  // namespace spantrain
