// Host memory that a GPU can copy to and from while its kernels run.
#pragma once

#include "kernels/collectives/collectives.h"

namespace spantrain::kernels {

// A packed matrix of zeros in page-locked host memory, with the shape and type of a GPU's matrix. For a dry run's
// matrix it takes no memory.
class PinnedMatrix {
 public:
  explicit PinnedMatrix(const View& like);
  ~PinnedMatrix();
  PinnedMatrix(const PinnedMatrix&) = delete;
  PinnedMatrix& operator=(const PinnedMatrix&) = delete;

  const View& view() const { return view_; }

 private:
  View view_;
};

// Copies between packed views, one on the GPU and one pinned. The copy comes after the kernels that were called before
// it and after earlier such copies, and overlaps with later kernels.
Pending copy_in_background(const View& from, const View& to);

namespace cuda {

// Null if the host has no room.
[[gnu::weak]] std::byte* allocate_pinned(Index bytes);
// Waits for the stream first.
[[gnu::weak]] void release_pinned(std::byte* block) noexcept;
[[gnu::weak]] Pending start_copy(const View& from, const View& to);

}  // namespace cuda
}  // namespace spantrain::kernels
