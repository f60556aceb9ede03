#include "inference/open_model.h"

#include "checkpoints/adapters.h"
#include "config/node.h"
#include "core/text.h"
#include "core/units.h"
#include "distributed/ranks.h"

namespace spantrain::inline inference {
namespace {

namespace fs = std::filesystem;

Index weight_bytes(const StoredModel& model, DType precision) {
  Index bytes = 0;
  for (const StoredTensor& tensor : model.weights) bytes += element_count(tensor.shape) * size_of(precision);
  return bytes;
}

// Leaves a quarter of the memory to caches and activations. A machine's ranks share its main memory.
Index room_for_weights(Device device) {
  return memory_capacity(device) / (device == Device::cpu ? world().local_size : 1) / 4 * 3;
}

bool is_stored_in_fp32(const StoredModel& model) {
  Index values = 0;
  for (const StoredTensor& tensor : model.weights)
    values += tensor.dtype == DType::fp32 ? element_count(tensor.shape) : 0;
  return 2 * values * size_of(DType::fp32) >
         weight_bytes(model, DType::fp32);  // a bf16 model may have a few fp32 vectors
}

// For a Hugging Face folder, picks fp32 if the weights fit in `room`, and otherwise bf16. An explicit precision is
// kept, and so is the bf16 that `auto` picks where it is faster. A checkpoint keeps its run's precision.
void choose_precision(OpenedModel& opened, std::span<const std::string> sets, Index room) {
  std::vector<std::string> rest(sets.begin(), sets.end());
  const bool left_to_memory =
      trim(take_set(rest, "precision").value_or("")) == "auto" && opened.settings.tuning.precision == DType::fp32;
  if (!fs::is_directory(opened.stored.path) || (sets_key(sets, "precision") && !left_to_memory)) return;
  const Index bytes = weight_bytes(opened.stored, DType::fp32);
  opened.settings.tuning.precision = bytes <= room ? DType::fp32 : DType::bf16;
  if (bytes > room) tell(fmt::format("using bf16, since the weights would take {} in fp32", format_bytes(bytes)));
}

void load_model(OpenedModel& opened, Device device, Use use, const ParallelConfig& parallel) {
  Tuning& tuning = opened.settings.tuning;
  if (use == Use::inference) {
    tuning = {tuning.precision, {"*"}, {}};
    opened.stored = merged(std::move(opened.stored));
  }
  opened.model = std::make_unique<Model>(opened.stored.config, device, tuning, parallel);
  load_weights(opened.stored, *opened.model, opened.settings.seed);
}

}  // namespace

OpenedModel open_model(const fs::path& path, Device device, std::span<const std::string> sets, Use use) {
  OpenedModel opened{open_source(path, sets), nullptr};
  choose_precision(opened, sets, room_for_weights(device));
  load_model(opened, device, use, {});
  return opened;
}

OpenedModel open_model_on_ranks(const fs::path& path, Device device, std::span<const std::string> sets,
                                std::optional<Sharding> sharding) {
  OpenedModel opened;
  on_each_rank([&] { opened = {open_source(path, sets), nullptr}; });
  const Index room = min_over_ranks(room_for_weights(device));
  // `auto` may choose differently on different processors, and ranks that share weights need one type.
  if (on_any_rank(opened.settings.tuning.precision == DType::fp32)) opened.settings.tuning.precision = DType::fp32;
  // Sharding is slow, and worth it only to keep digits that the weights really have.
  const bool shards_for_fp32 = sharding ? sharding == Sharding::full : is_stored_in_fp32(opened.stored);
  choose_precision(opened, sets, shards_for_fp32 ? room * world().size : room);
  const bool fits = weight_bytes(opened.stored, opened.settings.tuning.precision) <= room;
  load_model(opened, device, Use::inference,
             parallel_over_world(sharding.value_or(fits ? Sharding::none : Sharding::full)));
  return opened;
}

}  // namespace spantrain::inline inference
