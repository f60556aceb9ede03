// The one pool of CPU threads, shared with oneDNN.
#pragma once

#include <algorithm>

#include "core/index.h"

namespace spantrain::inline runtime {

// 0 asks for the default: OMP_NUM_THREADS, or else every core that the process may use.
void set_thread_count(int count);
int thread_count();

}  // namespace spantrain::inline runtime

namespace spantrain::kernels {

// Flushes denormals to zero on this thread, and on those that it starts later. Decays and softmax tails are full of
// denormals, which are slow.
void flush_denormals();

void run_tasks(Index tasks, const void* body, void (*call)(const void* body, Index task, int worker));

template <class Body>
void call_task(const void* body, Index task, int worker) {
  (*static_cast<const Body*>(body))(task, worker);
}

// Calls body(task, worker) for every task, with denormals flushed to zero. Workers take tasks from a shared counter, so
// `worker` may pick scratch memory but must never affect a result. The body must not throw.
template <class Body>
void parallel_for(Index tasks, const Body& body) {
  run_tasks(tasks, &body, call_task<Body>);
}

// Equal parts of [0, count), none much smaller than `grain`, and enough to keep the workers evenly busy.
class Partition {
 public:
  Partition(Index count, Index grain)
      : count_(count), parts_(std::min(ceil_div(count, std::max<Index>(grain, 1)), Index{8} * thread_count())) {
    if (parts_ > thread_count()) parts_ -= parts_ % thread_count();
  }

  Index size() const { return parts_; }
  Range operator[](Index part) const { return {count_ * part / parts_, count_ * (part + 1) / parts_}; }

 private:
  Index count_;
  Index parts_;
};

// Rows of `width` elements, in parts that are worth waking a thread for.
inline Partition partition_rows(Index rows, Index width) { return {rows, 16384 / std::max<Index>(width, 1)}; }

// Calls body(row) for each of `rows` rows of `width` elements.
template <class Body>
void parallel_rows(Index rows, Index width, const Body& body) {
  const Partition parts = partition_rows(rows, width);
  parallel_for(parts.size(), [&](Index part, int) {
    const Range range = parts[part];
    for (Index row = range.begin; row < range.end; ++row) body(row);
  });
}

}  // namespace spantrain::kernels
