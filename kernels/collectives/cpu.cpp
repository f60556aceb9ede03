// Collectives as exchanges between pairs of ranks, on a thread of their own. MPI's non-blocking collectives would stand
// still while kernels run, take buffers as large as their input, and count in ints.
#include <algorithm>
#include <condition_variable>
#include <deque>
#include <future>
#include <mutex>
#include <thread>

#include "kernels/collectives/link.h"
#include "kernels/collectives/transport.h"
#include "kernels/threads.h"

namespace spantrain::kernels {
namespace {

// Calls body(to, from) once for every other rank, such that what one rank sends, another is receiving.
template <class Body>
void with_each_peer(const Body& body) {
  const World& ranks = world();
  for (int distance = 1; distance < ranks.size; ++distance)
    body((ranks.rank + distance) % ranks.size, (ranks.rank + ranks.size - distance) % ranks.size);
}

std::span<std::byte> part_of_rank(const View& whole, int rank) {
  const auto bytes = static_cast<std::size_t>(whole.columns / world().size * size_of(whole.dtype));
  return {whole.data + rank * bytes, bytes};
}

void gather_parts(const View& whole) {
  with_each_peer([&](int to, int from) {
    link::exchange(link::Lane::tensors, part_of_rank(whole, world().rank), to, part_of_rank(whole, from), from);
  });
}

// The terms arrive in `inbox`, a run at a time.
void reduce_own_part(const View& whole, std::span<float> inbox) {
  const Index size = whole.columns / world().size;
  float* own = whole.as<float>().data + world().rank * size;
  with_each_peer([&](int to, int from) {
    const float* theirs = whole.as<float>().data + to * size;
    for (Index at = 0; at < size; at += std::ssize(inbox)) {
      const Index count = std::min(std::ssize(inbox), size - at);
      link::exchange(link::Lane::tensors, std::as_bytes(std::span(theirs + at, count)), to,
                     std::as_writable_bytes(inbox.first(count)), from);
#pragma omp simd
      for (Index i = 0; i < count; ++i) own[at + i] += inbox[i];
    }
  });
}

// Runs collectives in the order in which they were started.
class CollectiveThread {
 public:
  using Task = std::function<void(std::span<float> inbox)>;

  static Pending start(Task task) {
    static CollectiveThread thread;
    const std::lock_guard lock(thread.mutex_);
    thread.orders_.push_back({std::move(task), {}});
    thread.ordered_.notify_one();
    return Pending([done = thread.orders_.back().done.get_future().share()] { done.wait(); });
  }

 private:
  struct Order {
    Task task;
    std::promise<void> done;
  };

  void work(const std::stop_token& stop) {
    flush_denormals();
    std::unique_lock lock(mutex_);
    while (ordered_.wait(lock, stop, [this] { return !orders_.empty(); })) {
      Order order = std::move(orders_.front());
      orders_.pop_front();
      lock.unlock();
      order.task(inbox_);
      order.done.set_value();
      lock.lock();
    }
  }

  std::vector<float> inbox_ = std::vector<float>(1 << 18);
  std::mutex mutex_;
  std::condition_variable_any ordered_;
  std::deque<Order> orders_;
  std::jthread thread_{[this](const std::stop_token& stop) { work(stop); }};  // last, so that it is joined first
};

}  // namespace

Pending start_on_cpu(Collective collective, View whole) {
  return CollectiveThread::start([collective, whole](std::span<float> inbox) {
    if (collective != Collective::all_gather) reduce_own_part(whole, inbox);
    if (collective != Collective::reduce_scatter) gather_parts(whole);
  });
}

Pending exchange_on_cpu(const std::vector<Exchange>& exchanges) {
  return CollectiveThread::start([exchanges](std::span<float>) {
    const auto bytes = [](const View& view) { return std::span(view.data, view.size() * size_of(view.dtype)); };
    for (const auto& [sent, to, received, from] : exchanges)
      link::exchange(link::Lane::tensors, bytes(sent), to, bytes(received), from);
  });
}

}  // namespace spantrain::kernels
