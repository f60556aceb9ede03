// A model apart from any file format or device.
#pragma once

#include <filesystem>
#include <map>
#include <string>
#include <vector>

#include "checkpoints/stored_tensor.h"
#include "layers/config.h"

namespace spantrain {

class Model;

// What travels with a model from import, through checkpoints, to export, and has no part in its maths.
struct ModelExtras {
  std::string tokenizer;                     // the text of tokenizer.json; empty without one
  std::string source_config;                 // the config.json that it came with; export keeps the other keys
  std::map<std::string, std::string> files;  // by name, those of kCompanionFiles that it came with
  std::map<std::string, DType> dtypes;       // by name, the types that tensors came with; fp32 if not listed
};

inline constexpr const char* kCompanionFiles[] = {"generation_config.json", "tokenizer_config.json",
                                                  "special_tokens_map.json", "chat_template.jinja"};

struct StoredModel {
  std::filesystem::path path;  // where it was read from, for messages
  ModelConfig config;
  ModelExtras extras;
  std::vector<StoredTensor> weights;
};

// The model's present parameters. They are read from `model`, which must outlive the result.
StoredModel stored_from(Model& model, ModelExtras extras);

// Throws an InputError that names the tensors that are missing, extra or misshapen for the config. Reads no weights.
void check_weights(const StoredModel& stored);

// `model` must have been built from stored.config. Checks as check_weights() does.
void load_weights(const StoredModel& stored, Model& model);

}  // namespace spantrain
