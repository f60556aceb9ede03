// Host memory, taken from the system in large segments and handed out in pieces.
#pragma once

#include <cstddef>
#include <vector>

#include "core/index.h"

namespace spantrain::kernels {

// Freed pieces merge with their neighbours, so steps of varying length share the same memory. The lowest piece that
// fits is taken: pages past the highest one in use are never touched, and so cost nothing.
class Arena {
 public:
  Arena() = default;
  ~Arena();
  Arena(const Arena&) = delete;
  Arena& operator=(const Arena&) = delete;

  // Null if the system refuses.
  std::byte* take(Index bytes);
  void give_back(std::byte* piece, Index bytes);
  // Lets the system have the pages that no piece uses. They come back when they are touched.
  void release_gaps() const;

  Index system_requests() const { return system_requests_; }

 private:
  struct Segment {
    std::byte* base;
    Index bytes;
    std::vector<Range> gaps;  // rising
  };

  bool grow(Index bytes);

  std::vector<Segment> segments_;
  Index system_requests_ = 0;
};

}  // namespace spantrain::kernels
