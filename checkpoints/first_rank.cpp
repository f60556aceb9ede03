#include "checkpoints/first_rank.h"

#include "kernels/collectives/world.h"
#include "kernels/memory.h"

namespace spantrain::inline checkpoints {
namespace {

// The first letter of each message from rank 0. A tensor's number follows, or an error's text.
constexpr char kWanted = 'w';
constexpr char kFinished = 'f';
constexpr char kBadInput = 'i';
constexpr char kFailed = 'e';

std::vector<StoredTensor*> tensors_of(Checkpoint& checkpoint) {
  std::vector<StoredTensor*> tensors;
  for (StoredTensor& weight : checkpoint.model.weights) tensors.push_back(&weight);
  for (StoredMoments& moments : checkpoint.moments) tensors.insert(tensors.end(), {&moments.first, &moments.second});
  return tensors;
}

// Returns the last message.
std::string lead_writing(std::span<StoredTensor* const> tensors, const std::function<void()>& write) {
  for (std::size_t number = 0; number < tensors.size(); ++number) {
    if (!tensors[number]->read_shard) continue;
    tensors[number]->read = [number, read_shard = tensors[number]->read_shard] {
      std::vector<float> shard = read_shard();
      broadcast(kWanted + std::to_string(number));
      return join_on_first_rank(std::move(shard));
    };
  }
  release_idle_host_memory();  // makes room for a whole tensor where a step gathers its layers
  std::string ending{kFinished};
  try {
    write();
  } catch (const InputError& error) {
    ending = kBadInput + std::string(error.what());
  } catch (const std::runtime_error& error) {
    ending = kFailed + std::string(error.what());
  }
  return broadcast(ending);
}

std::string serve_writer(std::span<StoredTensor* const> tensors) {
  for (;;) {
    std::string message = broadcast({});
    if (message.front() != kWanted) return message;
    join_on_first_rank(tensors[std::stoul(message.substr(1))]->read_shard());
  }
}

}  // namespace

void on_first_rank(Checkpoint checkpoint, const std::function<void(const Checkpoint&)>& write) {
  if (world().size == 1) return write(checkpoint);
  const std::vector<StoredTensor*> tensors = tensors_of(checkpoint);
  const std::string ending =
      world().rank == 0 ? lead_writing(tensors, [&] { write(checkpoint); }) : serve_writer(tensors);
  require(ending.front() != kBadInput, "{}", ending.substr(1));
  ensure(ending.front() != kFailed, "{}", ending.substr(1));
}

void on_first_rank(StoredModel model, const std::function<void(const StoredModel&)>& write) {
  Checkpoint checkpoint;
  checkpoint.model = std::move(model);
  on_first_rank(std::move(checkpoint), [&](const Checkpoint& whole) { write(whole.model); });
}

}  // namespace spantrain::inline checkpoints
