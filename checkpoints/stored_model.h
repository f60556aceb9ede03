// A model's config and weights, independent of any file format or device.
#pragma once

#include <cstdint>
#include <filesystem>
#include <map>
#include <string>
#include <vector>

#include "checkpoints/stored_tensor.h"
#include "layers/model.h"

namespace spantrain::inline checkpoints {

// The folder in which a run's frozen weights lie, so that its checkpoints need not hold them (checkpoints/base.h).
struct Base {
  struct Entry {
    StoredTensor tensor;
    std::uint32_t checksum = 0;  // of its bytes in the folder
  };

  std::filesystem::path folder;          // absolute
  std::filesystem::path moved_with_run;  // where it is if it has moved along with the checkpoint that was read
  std::map<std::string, Entry> entries;  // by name; none if there is no base
};

// The files and metadata that are kept with a model from import, through checkpoints, to export.
struct ModelExtras {
  std::string tokenizer;                            // the text of tokenizer.json; empty without one
  std::string source_config;                        // the config.json that it came with; export keeps the other keys
  std::filesystem::path source_folder;              // absolute
  std::map<std::string, std::string> files;         // that folder's other files, by their path within it
  std::vector<std::string> large_files;             // more of them, which stay there until an export copies them
  std::map<std::string, DType> dtypes;              // by name, the types that tensors came with
  std::map<std::string, std::string> search_names;  // by our name, a search projection's superlinear-exp name
  std::vector<StoredTensor> passthrough;            // mtp.*: never computed with, never changed
  Base base;
};

struct StoredModel {
  std::filesystem::path path;  // where it was read from, for messages
  ModelConfig config;
  ModelExtras extras;
  std::vector<StoredTensor> weights;  // adapters and buffers too
  double lora_scale = 0;              // alpha / rank, if there are adapters
};

// Wraps a parameter's state for saving. `owned` holds a value for each element of `parameter` that this rank owns: its
// master copy, or a moment.
StoredTensor stored_from(const Parameter& parameter, const Tensor& owned, DType dtype = DType::fp32);

// The model's present parameters: a frozen one as the base has it, any other from its master copy. They are read from
// `model`, which must outlive the result.
StoredModel stored_from(Model& model, ModelExtras extras);

// `tuning`, with room for every search projection that `stored` has, in use or not.
Tuning with_room_for(const StoredModel& stored, Tuning tuning);

// Throws an InputError that names the tensors that are missing, extra or misshapen for the config. Reads no weights.
void check_weights(const StoredModel& stored);

// `model` must have been built from stored.config, with any tuning that has the adapters of `stored`. If `stored` has
// none, the model's adapters are initialised from `seed`. Unused search projections are left out if the model has no
// room for them. Checks as check_weights() does.
void load_weights(const StoredModel& stored, Model& model, std::uint64_t seed = 1);

// As Model::set_attention(), with the same search projections for the same seed.
void set_attention(StoredModel& stored, const AttentionSettings& settings, std::uint64_t seed);

}  // namespace spantrain::inline checkpoints
