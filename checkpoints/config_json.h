// config.json to and from ModelConfig.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "checkpoints/attention_keys.h"
#include "layers/config.h"

namespace spantrain::inline checkpoints {

inline constexpr const char* kAuthorsType = "superlinear-exp";  // of the paper's own checkpoint, a Nemotron-H

// Reads every published spelling; an absent key has its family's default, and an absent model_type is Nemotron-H's. A
// value of the wrong type, a size that cannot work, or a setting that changes the maths and that we lack is an
// InputError that starts with `where` and names the key. Other keys are ignored.
ModelConfig parse_config(std::string_view text, std::string_view where);

// The same for a folder's config.json, in which a key that transformers ignores may have any value.
ModelConfig parse_published_config(std::string_view text, std::string_view where);

// Writes config.json in the most portable spelling, with sorted keys. Keys of `source_json` that `config` does not
// cover are kept. So is the model_type kAuthorsType, as long as authors_can_compute() holds.
std::string format_config(const ModelConfig& config, std::string_view source_json = {});

// The keys that parse_config() reads or checks, and those of published files that have no effect: of one family, or
// of them all if `model_type` names none.
std::vector<std::string> config_keys(std::string_view model_type = {});

}  // namespace spantrain::inline checkpoints
