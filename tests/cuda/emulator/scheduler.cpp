// Runs a grid, a block at a time. Each thread is a fiber. A warp runs as far as it can, in rounds: in one round each
// lane runs to its next stop, which must be the same for all: a collective, a barrier or the kernel's end.
#include <sanitizer/asan_interface.h>

#include <algorithm>
#include <array>
#include <boost/context/fiber.hpp>
#include <boost/context/protected_fixedsize_stack.hpp>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

#include "core/index.h"
#include "kernels/threads.h"
#include "tests/cuda/emulator/internals.h"

spantrain::emulator::Place threadIdx, blockIdx, blockDim, gridDim;

// What a launch has not asked for is poisoned, the second half always.
alignas(16) unsigned char spantrain_shared_memory[2 * spantrain::emulator::kMostSharedBytes];

namespace spantrain::emulator {
namespace {

using Fiber = boost::context::fiber;

struct Stop {
  enum class Kind { collective, barrier, end } kind;
  Site site;
  void (*combine)();

  bool operator==(const Stop& other) const {
    return kind == other.kind && combine == other.combine && site.line == other.site.line &&
           (site.file == other.site.file || std::strcmp(site.file, other.site.file) == 0);
  }

  std::string describe() const {
    if (kind == Kind::end) return "the kernel's end";
    return fmt::format("the {} of {}:{}", kind == Kind::barrier ? "barrier" : "warp collective", site.file, site.line);
  }
};

class Scheduler {
 public:
  const Launch* launch() const { return launch_; }

  void run(const Launch& launch) {
    launch_ = &launch;
    random_.seed(launch.seed);
    gridDim.x = launch.blocks;
    blockDim.x = launch.threads;
    for (const unsigned block : shuffled(launch.blocks)) {
      blockIdx.x = block;
      fill_with_nans(spantrain_shared_memory, launch.shared_bytes);
      while (run_to_barrier()) continue;
    }
    launch_ = nullptr;
  }

  // The running thread hands over to the next lane, and returns in a later round.
  void wait_at(const Stop& stop) {
    expect(launch_ != nullptr, "host code called a device function at {}:{}", stop.site.file, stop.site.line);
    arrive(stop);
    switch_to(next_fiber());
  }

 private:
  std::vector<unsigned> shuffled(unsigned count) {
    std::vector<unsigned> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), random_);
    return order;
  }

  // False if the block has ended instead.
  bool run_to_barrier() {
    const std::vector<unsigned> warps = shuffled(ceil_div(blockDim.x, kLanes));
    const Stop first = run_warp(warps[0]);
    for (size_t i = 1; i < warps.size(); ++i) expect_same(run_warp(warps[i]), first);
    return first.kind == Stop::Kind::barrier;
  }

  Stop run_warp(unsigned warp) {
    first_thread_ = warp * kLanes;
    lanes_ = std::min<unsigned>(kLanes, blockDim.x - first_thread_);
    for (;;) {
      const auto bits = static_cast<unsigned>(random_());
      lane_ = bits % kLanes;
      lane_step_ = (bits / kLanes % kLanes) | 1;  // an odd step meets every lane
      arrived_ = 0;
      switch_to(next_fiber());
      if (stop_.kind != Stop::Kind::collective) return stop_;
      expect(lanes_ == kLanes, "a warp collective in a warp of {} lanes", lanes_);
      stop_.combine();
    }
  }

  static void expect_same(const Stop& stop, const Stop& others) {
    if (stop == others) return;
    fault(fmt::format("divergence: this thread is at {}, and another at {}", stop.describe(), others.describe()));
  }

  void arrive(const Stop& stop) {
    if (arrived_++ == 0) return static_cast<void>(stop_ = stop);
    expect_same(stop, stop_);
  }

  // That of the round's next lane, or the host's after the last. A thread has a fiber only from its start to its end,
  // so a kernel that never waits runs on one.
  Fiber* next_fiber() {
    if (arrived_ == lanes_) return &host_;
    do lane_ = (lane_ + lane_step_) % kLanes;
    while (lane_ >= lanes_);
    threadIdx.x = first_thread_ + lane_;
    Fiber*& fiber = fiber_of_thread_[threadIdx.x];
    if (fiber == nullptr) {
      if (idle_.empty()) add_fiber();
      fiber = idle_.back();
      idle_.pop_back();
    }
    return fiber;
  }

  void switch_to(Fiber* next) {
    if (next == running_) return;
    suspended_ = std::exchange(running_, next);
    Fiber from = std::move(*next).resume();
    suspended_->swap(from);
  }

  [[gnu::noinline]] void add_fiber() {
    const size_t number = fiber_count_++;
    boost::context::protected_fixedsize_stack allocator(size_t{256} << 10);
    const boost::context::stack_context stack = allocator.allocate();
    const size_t stagger = number % 64 * 320;  // or the tops of all stacks would share cache sets
    const boost::context::preallocated room(static_cast<char*>(stack.sp) - stagger, stack.size - stagger, stack);
    fibers_[number] = Fiber(std::allocator_arg, room, allocator, [this](Fiber&& from) -> Fiber {
      suspended_->swap(from);
      for (;;) run_thread();
    });
    idle_.push_back(&fibers_[number]);
  }

  void run_thread() {
    launch_->thread();
    expect(!has_copies_in_flight(), "the thread ended without waiting for its asynchronous copies");
    idle_.push_back(std::exchange(fiber_of_thread_[threadIdx.x], nullptr));
    wait_at({Stop::Kind::end, {}, nullptr});
  }

  const Launch* launch_ = nullptr;
  std::mt19937_64 random_;

  // The round.
  unsigned first_thread_ = 0;
  unsigned lanes_ = 0;
  unsigned lane_ = 0;
  unsigned lane_step_ = 1;
  unsigned arrived_ = 0;
  Stop stop_{Stop::Kind::end, {}, nullptr};

  Fiber host_;
  Fiber* running_ = &host_;
  Fiber* suspended_ = nullptr;
  std::array<Fiber, kMostThreads> fibers_;
  size_t fiber_count_ = 0;
  std::array<Fiber*, kMostThreads> fiber_of_thread_{};
  std::vector<Fiber*> idle_;
};

// Never destroyed, since its fibers never end.
Scheduler& scheduler = *new Scheduler;

std::array<std::uint64_t, kLanes> offered_words;
std::array<std::uint64_t, kLanes> gathered_words;

// As the PTX manual defines shfl.sync: a lane whose source is out of reach reads itself.
unsigned source_lane(Shuffle mode, unsigned operand, unsigned width) {
  const unsigned lane = this_lane();
  const unsigned first = lane & ~(width - 1);
  operand %= kLanes;
  if (mode == Shuffle::index) return first + (operand & (width - 1));
  if (mode == Shuffle::up) return lane >= first + operand ? lane - operand : lane;
  const unsigned source = mode == Shuffle::down ? lane + operand : lane ^ operand;
  return source < first + width ? source : lane;
}

}  // namespace

void run_grid(const Launch& launch) {
  kernels::flush_denormals();
  __asan_poison_memory_region(spantrain_shared_memory, sizeof(spantrain_shared_memory));
  __asan_unpoison_memory_region(spantrain_shared_memory, launch.shared_bytes);
  scheduler.run(launch);
}

const Launch* running_launch() { return scheduler.launch(); }

bool is_shared_memory(const void* first, size_t bytes) {
  const size_t offset = reinterpret_cast<size_t>(first) - reinterpret_cast<size_t>(spantrain_shared_memory);
  return offset < kMostSharedBytes && offset + bytes <= scheduler.launch()->shared_bytes;
}

void meet_warp(Site site, void (*combine)()) { scheduler.wait_at({Stop::Kind::collective, site, combine}); }

const std::uint64_t* gather_words(unsigned mask, std::uint64_t word, Site site) {
  expect(mask == ~0U, "{}:{}: a warp collective must name the whole warp", site.file, site.line);
  offered_words[this_lane()] = word;
  meet_warp(site, [] { gathered_words = offered_words; });
  return gathered_words.data();
}

unsigned lanes_with(const std::uint64_t* words, std::uint64_t wanted) {
  unsigned lanes = 0;
  for (int lane = 0; lane < kLanes; ++lane) lanes |= unsigned{words[lane] == wanted} << lane;
  return lanes;
}

std::uint64_t shuffle_words(Shuffle mode, unsigned mask, std::uint64_t word, unsigned operand, int width, Site site) {
  expect(width > 0 && width <= kLanes && (width & (width - 1)) == 0, "{}:{}: a shuffle of width {}", site.file,
         site.line, width);
  const unsigned source = source_lane(mode, operand, width);
  return gather_words(mask, word, site)[source];
}

void collectives::__syncthreads(Site site) { scheduler.wait_at({Stop::Kind::barrier, site, nullptr}); }
void collectives::__trap(Site site) { fault(fmt::format("a trap at {}:{}", site.file, site.line)); }

}  // namespace spantrain::emulator
