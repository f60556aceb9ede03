// Collectives on a device's memory, which overlap with the kernels that follow them. All ranks start the same ones in
// the same order. All get the same bits, and on the CPU the order of a sum depends only on the number of ranks. In a
// dry run they do nothing.
//
// The three that involve all ranks work in place on a [1, n] view of as many equal parts as there are ranks. Part r is
// rank r's own.
#pragma once

#include <functional>
#include <utility>
#include <vector>

#include "kernels/view.h"

namespace spantrain::kernels {

// The handle of a collective in progress. Its view must stay allocated, and no kernel may touch it, until it has been
// waited for.
class [[nodiscard]] Pending {
 public:
  Pending() = default;
  explicit Pending(std::function<void()> wait) : wait_(std::move(wait)) {}
  Pending(Pending&& other) noexcept : wait_(std::exchange(other.wait_, {})) {}
  Pending& operator=(Pending&& other) noexcept {
    wait();
    wait_ = std::exchange(other.wait_, {});
    return *this;
  }
  ~Pending() { wait(); }

  // Kernels called after this see the result. A transport that fails ends the job, so this does not throw.
  void wait() noexcept {
    if (wait_) std::exchange(wait_, {})();
  }

 private:
  std::function<void()> wait_;
};

// Copies each rank's own part to all ranks. For any dtype.
Pending all_gather(View whole);
// Rank r receives the sum of part r over all ranks. Its other parts become undefined. fp32.
Pending reduce_scatter(View whole);
// Every part becomes its sum over ranks. fp32.
Pending all_reduce(View whole);

// Some consecutive ranks, of which this process is one. The default is this process alone.
struct ProcessGroup {
  int size = 1;
  int rank = 0;  // within the group

  // The rank that comes `distance` after this one, round the group.
  int after(int distance) const { return (rank + distance) % size; }
  int before(int distance) const { return after(size - distance); }
};

// One message out and one in. The views are packed, and either may be empty.
struct Exchange {
  View sent;
  int to;
  View received;
  int from;
};

// Sends and receives within a group, like batch_isend_irecv in PyTorch. What one rank sends in its i-th exchange,
// the other must receive in its own i-th. Ranks outside the group take no part.
Pending send_and_receive(const ProcessGroup& group, std::vector<Exchange> exchanges);

}  // namespace spantrain::kernels
