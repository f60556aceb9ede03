// One HDF5 file with all that a run needs to resume, on any device. docs/formats.md has the layout.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "checkpoints/stored_model.h"

namespace spantrain::inline checkpoints {

inline constexpr Index kCheckpointVersion = 2;

// AdamW's state for one parameter. Both tensors have the parameter's name and shape.
struct StoredMoments {
  StoredTensor first;
  StoredTensor second;
  Index updates = 0;
};

struct Checkpoint {
  StoredModel model;
  std::vector<StoredMoments> moments;  // read back sorted by name
  Index step = 0;                      // steps done
  Index stage = 0;                     // that of the last step done
  Index samples = 0;                   // the global sample cursor
  std::string recipe;                  // resolved YAML
  std::string trainer_state = "{}";    // a small JSON object of whatever else the trainer needs
  Index version = kCheckpointVersion;  // of the file that was read
};

// A file that is cut short, altered, or no checkpoint at all.
class DamagedCheckpoint : public InputError {
 public:
  using InputError::InputError;
};

// Atomic: on any failure, a full disk included, it throws and leaves nothing behind.
void write_checkpoint(const std::filesystem::path& path, const Checkpoint& checkpoint);

// Checks every byte of the file first. An intact file of a later version throws a plain InputError, not a
// DamagedCheckpoint. Call attach_base() before reading the weights.
Checkpoint read_checkpoint(const std::filesystem::path& path);

}  // namespace spantrain::inline checkpoints
