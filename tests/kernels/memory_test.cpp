#include "kernels/memory.h"

#include <doctest/doctest.h>

#include <cstring>
#include <deque>

namespace spantrain {
namespace {

constexpr Index kMiB = Index{1} << 20;

// Blocks of many sizes whose lives overlap, as a training step's do.
void one_step(Device device) {
  std::deque<Buffer> kept;
  for (Index layer = 1; layer <= 12; ++layer) {
    const Buffer temporary(layer * 700'001, device, Purpose::scratch);
    kept.emplace_back(layer * layer * 30'011, device, Purpose::activations);
  }
  while (!kept.empty()) {
    const Buffer gradient(std::ssize(kept) * 50'021, device, Purpose::gradients);
    kept.pop_back();
  }
}

// How far above the present use `work` takes the pool.
template <class Work>
Index peak_of(Device device, const Work& work) {
  reset_peak_memory(device);
  work(device);
  return memory_use(device).peak - memory_use(device).current;
}

}  // namespace

TEST_CASE("a repeated step asks the system for nothing and gives all back") {
  const Index in_use = memory_use(Device::cpu).current;
  one_step(Device::cpu);
  const Index requests = memory_use(Device::cpu).system_requests;
  CHECK(requests > 0);
  for (int repeat = 0; repeat < 3; ++repeat) one_step(Device::cpu);
  CHECK(memory_use(Device::cpu).system_requests == requests);
  CHECK(memory_use(Device::cpu).current == in_use);
}

TEST_CASE("blocks are aligned and never overlap") {
  struct Block {
    Buffer buffer;
    std::string bytes;
    Block(Index size, char mark) : buffer(size, Device::cpu, Purpose::scratch), bytes(size, mark) {
      std::memcpy(buffer.data(), bytes.data(), bytes.size());
    }
  };
  std::deque<Block> blocks;
  for (Index i = 1; i < 200; ++i) {
    const Block& newest = blocks.emplace_back(i * 7919 % 40'000 + 1, static_cast<char>(i));
    CHECK(reinterpret_cast<std::uintptr_t>(newest.buffer.data()) % 64 == 0);
    if (i % 3 == 0) blocks.pop_front();
  }
  for (const Block& block : blocks)
    CHECK(std::memcmp(block.buffer.data(), block.bytes.data(), block.bytes.size()) == 0);
}

TEST_CASE("the peak is told by purpose") {
  reset_peak_memory(Device::meta);
  const Buffer weights(3 * kMiB, Device::meta, Purpose::weights);
  { const Buffer activations(5 * kMiB, Device::meta, Purpose::activations); }
  const Buffer cache(kMiB, Device::meta, Purpose::cache);
  const MemoryUse use = memory_use(Device::meta);
  CHECK(use.current == 4 * kMiB);
  CHECK(use.peak == 8 * kMiB);
  CHECK(use.at_peak == std::array<Index, kPurposes>{3 * kMiB, 0, 0, 5 * kMiB, 0, 0});
  CHECK(describe_peak(use).find("activations " + format_bytes(5 * kMiB)) != std::string::npos);
  reset_peak_memory(Device::meta);
  CHECK(memory_use(Device::meta).peak == 4 * kMiB);
}

TEST_CASE("a dry run counts what a real step needs, and takes no memory") {
  CHECK(peak_of(Device::meta, one_step) == peak_of(Device::cpu, one_step));
  constexpr Index kHuge = Index{1} << 46;
  CHECK(peak_of(Device::meta, [](Device device) { const Buffer huge(kHuge, device, Purpose::weights); }) == kHuge);
}

TEST_CASE("an absurd size ends in a message and leaves the pool as it was") {
  const Index in_use = memory_use(Device::cpu).current;
  std::string message;
  try {
    const Buffer absurd(Index{1} << 55, Device::cpu, Purpose::activations);
  } catch (const Error& error) {
    message = error.what();
  }
  CHECK(message.find("activations") != std::string::npos);
  CHECK(memory_use(Device::cpu).current == in_use);
}

}  // namespace spantrain
