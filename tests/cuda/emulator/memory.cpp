// Device memory is one range of addresses, which cannot be touched unless queued work is running. Within it,
// AddressSanitizer poisons all but the exact bytes of live blocks.
#include <sanitizer/asan_interface.h>
#include <sys/mman.h>
#include <unistd.h>

#include <csignal>
#include <cstring>
#include <map>

#include "core/index.h"
#include "tests/cuda/emulator/internals.h"

struct CUmemPoolHandle_st {};

namespace spantrain::emulator {
namespace {

constexpr Index kAllBytes = Index{4} << 40;
constexpr Index kBackedBytes = Index{8} << 30;  // the rest is for dry runs
constexpr Index kBlockAlignment = 256;
constexpr Index kRedZone = 1024;
// Freed blocks lie fallow until allocation has come round this many bytes.
constexpr Index kRoundBytes = Index{16} << 20;

struct Block {
  Index bytes;
  bool freed;  // by the host: the stream may not have got there yet
};
using Blocks = std::map<const char*, Block>;

// Never destroyed: static objects may still free device memory.
Blocks& device_blocks = *new Blocks;
Blocks& pinned_blocks = *new Blocks;
CUmemPoolHandle_st default_pool;

char* const region = static_cast<char*>(mmap(nullptr, kAllBytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
Index next_offset = 0;

int accesses = 0;
Index accessible_bytes = 0;
struct sigaction earlier_handler;

bool holds(const Blocks& blocks, const void* first, size_t bytes) {
  auto block = blocks.upper_bound(static_cast<const char*>(first));
  if (block == blocks.begin() || (--block)->second.freed) return false;
  const Index room = block->first + block->second.bytes - static_cast<const char*>(first);
  return room >= 0 && bytes <= static_cast<size_t>(room);
}

Index end_with_red_zone(const Blocks::value_type& block) {
  return round_up(block.first - region + block.second.bytes + kRedZone, kBlockAlignment);
}

// The first offset from there on that has room for the bytes, with a red zone on each side.
Index first_gap(Index offset, Index bytes) {
  auto block = device_blocks.upper_bound(region + offset);
  if (block != device_blocks.begin()) offset = std::max(offset, end_with_red_zone(*std::prev(block)));
  for (; block != device_blocks.end() && block->first - region < offset + bytes + kRedZone; ++block) {
    offset = end_with_red_zone(*block);
  }
  return offset;
}

// Null if there is no room.
char* place_block(Index bytes) {
  const bool backed = !DryRun::active();
  if (next_offset == 0 || next_offset > kRoundBytes) next_offset = kRedZone;
  const Index offset = first_gap(backed ? next_offset : kBackedBytes, bytes);
  if (offset + bytes + kRedZone > (backed ? kBackedBytes : kAllBytes)) return nullptr;
  const Index end = end_with_red_zone(*device_blocks.emplace(region + offset, Block{bytes, false}).first);
  if (backed) {
    __asan_poison_memory_region(region + offset - kRedZone, end - offset + kRedZone);
    next_offset = end;
  }
  return region + offset;
}

void remove_block(Blocks::iterator block) {
  if (block->first < region + kBackedBytes) __asan_poison_memory_region(block->first, block->second.bytes);
  device_blocks.erase(block);
}

// Returns to the faulting instruction, so that the handler before it reports where that is.
void explain_segmentation_fault(int /*signal*/, siginfo_t* info, void* /*context*/) {
  if (is_device_address(info->si_addr)) {
    const char* text = accesses == 0 ? "CUDA emulator: host code touched device memory\n"
                                     : "CUDA emulator: an access far outside any block of device memory\n";
    [[maybe_unused]] const ssize_t written = write(STDERR_FILENO, text, std::strlen(text));
  }
  sigaction(SIGSEGV, &earlier_handler, nullptr);
}

// Again and again, since doctest sets its own handler for each test case.
void watch_for_segmentation_faults() {
  struct sigaction ours {};
  ours.sa_sigaction = explain_segmentation_fault;
  ours.sa_flags = SA_SIGINFO | SA_ONSTACK;
  struct sigaction earlier {};
  sigaction(SIGSEGV, &ours, &earlier);
  if (earlier.sa_sigaction != ours.sa_sigaction) earlier_handler = earlier;
}

void expect_side_of_copy(bool on_device, const void* first, size_t bytes, std::string_view what) {
  if (on_device) return expect_device_memory(first, bytes, what);
  expect(holds(pinned_blocks, first, bytes), "{} is not pinned memory, so the copy may make the host wait", what);
}

}  // namespace

DeviceAccess::DeviceAccess() {
  if (accesses++ > 0) return;
  const auto unbacked = device_blocks.lower_bound(region + kBackedBytes);
  accessible_bytes = unbacked == device_blocks.begin() ? 0 : end_with_red_zone(*std::prev(unbacked));
  expect(mprotect(region, accessible_bytes, PROT_READ | PROT_WRITE) == 0, "the host has no room for device memory");
}

DeviceAccess::~DeviceAccess() {
  if (--accesses == 0) mprotect(region, accessible_bytes, PROT_NONE);
}

void fill_with_nans(void* first, size_t bytes) {
  constexpr std::uint64_t kNans = 0x7ff77ff77ff77ff7;
  auto* to = static_cast<char*>(first);
  for (; bytes >= sizeof(kNans); bytes -= sizeof(kNans), to += sizeof(kNans)) std::memcpy(to, &kNans, sizeof(kNans));
  if (bytes > 0) std::memcpy(to, &kNans, bytes);
}

bool is_device_address(const void* address) {
  return reinterpret_cast<size_t>(address) - reinterpret_cast<size_t>(region) < size_t{kAllBytes};
}

void expect_device_memory(const void* first, size_t bytes, std::string_view what) {
  expect(holds(device_blocks, first, bytes), "{}: {} bytes at {} are not within a block of device memory", what, bytes,
         first);
}

// A number that is no address will hardly ever name a page that is in memory.
void expect_no_host_address(const void* parameter, size_t bytes) {
  static const size_t page = sysconf(_SC_PAGESIZE);
  for (size_t offset = 0; offset + sizeof(size_t) <= bytes; offset += sizeof(size_t)) {
    size_t word = 0;
    std::memcpy(&word, static_cast<const char*>(parameter) + offset, sizeof(word));
    if (word < (size_t{1} << 46) || word >= (size_t{1} << 48) || is_device_address(std::bit_cast<void*>(word)))
      continue;
    unsigned char resident = 0;
    expect(mincore(std::bit_cast<void*>(word / page * page), 1, &resident) != 0 || (resident & 1) == 0,
           "a kernel was given an address in host memory, at byte {} of a parameter of {}", offset, bytes);
  }
}

}  // namespace spantrain::emulator

namespace emulator = spantrain::emulator;

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
  emulator::expect(emulator::region != MAP_FAILED, "the host has no addresses for device memory; see ulimit -v");
  *free = *total = emulator::kAllBytes;
  for (const auto& [first, block] : emulator::device_blocks) *free -= block.bytes;
  return cudaSuccess;
}

cudaError_t cudaDeviceGetDefaultMemPool(cudaMemPool_t* pool, int device) {
  *pool = &emulator::default_pool;
  return device == emulator::current_device() ? cudaSuccess
                                              : emulator::refuse(cudaErrorInvalidDevice, "not this rank's device");
}

cudaError_t cudaMemPoolSetAttribute(cudaMemPool_t pool, cudaMemPoolAttr /*attribute*/, void* value) {
  if (pool == &emulator::default_pool && value != nullptr) return cudaSuccess;
  return emulator::refuse(cudaErrorInvalidValue, "no such pool, or no value");
}

cudaError_t cudaMemPoolTrimTo(cudaMemPool_t pool, size_t /*bytes_to_keep*/) {
  return pool == &emulator::default_pool ? cudaSuccess : emulator::refuse(cudaErrorInvalidValue, "no such pool");
}

cudaError_t cudaMallocAsync(void** block, size_t bytes, cudaStream_t stream) {
  emulator::watch_for_segmentation_faults();
  char* first =
      bytes < size_t{emulator::kAllBytes} ? emulator::place_block(static_cast<spantrain::Index>(bytes)) : nullptr;
  if (first == nullptr) return emulator::refuse(cudaErrorMemoryAllocation, "out of memory");
  emulator::enqueue(stream, [=] {
    __asan_unpoison_memory_region(first, bytes);
    emulator::fill_with_nans(first, bytes);
  });
  *block = first;
  return cudaSuccess;
}

cudaError_t cudaFreeAsync(void* block, cudaStream_t stream) {
  const auto found = emulator::device_blocks.find(static_cast<char*>(block));
  emulator::expect(found != emulator::device_blocks.end() && !found->second.freed, "a free of what is not allocated");
  found->second.freed = true;
  emulator::enqueue(stream, [found] { emulator::remove_block(found); });
  if (emulator::DryRun::active()) emulator::remove_block(found);
  return cudaSuccess;
}

cudaError_t cudaMallocHost(void** block, size_t bytes) {
  emulator::expect_device_is_set();
  *block = new char[bytes];
  emulator::pinned_blocks[static_cast<char*>(*block)] = {static_cast<spantrain::Index>(bytes), false};
  return cudaSuccess;
}

// A copy that is still queued then touches freed memory, which AddressSanitizer reports.
cudaError_t cudaFreeHost(void* block) {
  emulator::expect(emulator::pinned_blocks.erase(static_cast<char*>(block)) == 1, "a free of what is not pinned");
  delete[] static_cast<char*>(block);
  return cudaSuccess;
}

cudaError_t cudaMemsetAsync(void* to, int value, size_t bytes, cudaStream_t stream) {
  emulator::expect_device_memory(to, bytes, "cudaMemsetAsync");
  emulator::enqueue(stream, [=] { std::memset(to, value, bytes); });
  return cudaSuccess;
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind kind, cudaStream_t stream) {
  emulator::expect_side_of_copy(kind != cudaMemcpyDeviceToHost, to, bytes, "a copy's destination");
  emulator::expect_side_of_copy(kind != cudaMemcpyHostToDevice, from, bytes, "a copy's source");
  if (kind == cudaMemcpyHostToDevice) emulator::counts().bytes_to_device += static_cast<std::int64_t>(bytes);
  if (kind == cudaMemcpyDeviceToHost) {
    emulator::counts().bytes_to_host += static_cast<std::int64_t>(bytes);
    if (const auto* dry = emulator::DryRun::active()) dry->download({static_cast<std::byte*>(to), bytes});
  }
  // AddressSanitizer's memcpy refuses an overlap, as CUDA leaves it undefined.
  emulator::enqueue(stream, [=] { std::memcpy(to, from, bytes); });
  return cudaSuccess;
}
