// The sessions of finished requests, kept within a memory budget for later prompts that start the same way.
#pragma once

#include <list>
#include <span>

#include "inference/session.h"

namespace spantrain::inline inference {

// Running sessions count against the budget too. They are never evicted, so they alone may exceed it.
class PrefixCache {
 public:
  static constexpr Index kMostSessions = 32;
  using Running = std::span<const Session* const>;

  PrefixCache(const Model& model, SessionOptions options, Index budget_bytes);

  // Whether a session with room for `capacity` tokens fits in the budget beside the running ones.
  bool has_room(Index capacity, Running running) const;
  // A session with that room, which holds as much of `prompt` as any kept or running session does.
  Session open(std::span<const Index> prompt, Index capacity, Running running);
  // Returns false if the session is larger than the whole budget, and so is not kept.
  bool keep(Session session);
  // Evicts sessions until the rest fit beside the running ones and `more_bytes`.
  void trim(Running running, Index more_bytes = 0);

  Index size() const { return std::ssize(entries_); }
  Index bytes() const;

 private:
  struct Entry {
    Session session;
    Index priority;
  };

  void evict();

  Session empty_;
  Index budget_bytes_;
  std::list<Entry> entries_;
  Index last_evicted_priority_ = 0;
};

}  // namespace spantrain::inline inference
