#include "inference/server/prefix_cache.h"

#include <algorithm>

namespace spantrain::inline inference {
namespace {

// A kept session is taken over, and not copied, if the prompt reuses this many of its tokens for each that is lost.
constexpr Index kReusedPerLost = 8;

Index running_bytes(PrefixCache::Running running) {
  Index bytes = 0;
  for (const Session* session : running) bytes += session->bytes();
  return bytes;
}

}  // namespace

PrefixCache::PrefixCache(const Model& model, SessionOptions options, Index budget_bytes)
    : empty_(model, options, 1), budget_bytes_(budget_bytes) {}

Index PrefixCache::bytes() const {
  Index bytes = 0;
  for (const Entry& entry : entries_) bytes += entry.session.bytes();
  return bytes;
}

bool PrefixCache::has_room(Index capacity, Running running) const {
  return running_bytes(running) + empty_.most_bytes(capacity) <= budget_bytes_;
}

Session PrefixCache::open(std::span<const Index> prompt, Index capacity, Running running) {
  const auto reuse = [prompt](const Session& session) { return session.reusable(prompt); };
  const auto kept = std::ranges::max_element(entries_, {}, [&](const Entry& entry) { return reuse(entry.session); });
  const Index reused = kept == entries_.end() ? 0 : reuse(kept->session);
  const Index needed = empty_.most_bytes(capacity);

  const Session* source = &empty_;
  for (const Session* session : running) {
    if (reuse(*session) > std::max(reused, reuse(*source))) source = session;
  }
  if (source != &empty_ || reused == 0) {
    trim(running, needed);
    return source->fork(reuse(*source), capacity);
  }

  std::list<Entry> chosen;  // out of the reach of trim()
  chosen.splice(chosen.end(), entries_, kept);
  Session& session = chosen.front().session;
  const Index lost = session.length() - reused;
  const bool both_fit = running_bytes(running) + session.bytes() + needed <= budget_bytes_;
  if (lost * (both_fit ? kReusedPerLost : 1) <= reused) {
    trim(running, std::max(needed, session.bytes()));
    session.rewind(reused);
    // The room that is left usually holds the answer, and more room would cost a copy of the whole cache.
    if (session.capacity() < std::ssize(prompt)) session.reserve(capacity);
    return std::move(session);
  }
  trim(running, session.bytes() + needed);
  Session copy = session.fork(reused, capacity);
  if (both_fit) entries_.splice(entries_.end(), chosen);
  return copy;
}

// This is GreedyDual: a session's priority is what it costs to compute again, on top of a floor that rises with each
// eviction. So many short requests do not push out one long document, yet an unused one goes in the end.
bool PrefixCache::keep(Session session) {
  if (session.bytes() > budget_bytes_) return false;
  entries_.remove_if([&session](const Entry& entry) {
    return common_prefix(entry.session.tokens(), session.tokens()) == entry.session.length();
  });
  while (size() >= kMostSessions || bytes() + session.bytes() > budget_bytes_) evict();
  const Index priority = last_evicted_priority_ + session.length();
  entries_.push_back({std::move(session), priority});
  return true;
}

void PrefixCache::trim(Running running, Index more_bytes) {
  const Index room = budget_bytes_ - running_bytes(running) - more_bytes;
  while (!entries_.empty() && bytes() > room) evict();
}

void PrefixCache::evict() {
  const auto least = std::ranges::min_element(entries_, {}, &Entry::priority);
  last_evicted_priority_ = least->priority;
  entries_.erase(least);
}

}  // namespace spantrain::inline inference
