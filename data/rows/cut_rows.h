// Caches samples that were truncated from much longer rows, since rebuilding one means tokenizing its whole row.
#pragma once

#include <functional>
#include <map>
#include <mutex>
#include <tuple>

#include "data/training_sample.h"

namespace spantrain::inline data {

class TokenFile;

// Keeps samples until it is full, and never evicts one. Thread-safe.
class CutRows {
 public:
  using Key = std::tuple<const TokenFile*, Index, Index>;  // with the row and the length

  TrainingSample sample(const Key& key, const std::function<TrainingSample()>& make) {
    const std::lock_guard lock(mutex_);
    if (const auto known = samples_.find(key); known != samples_.end()) return known->second;
    TrainingSample made = make();
    const std::size_t bytes =
        kEntryBytes + made.tokens.size() * sizeof(Index) + made.supervised.size() * sizeof(SupervisedToken);
    if (bytes <= room_) {
      room_ -= bytes;
      samples_.emplace(key, made);
    }
    return made;
  }

 private:
  static constexpr std::size_t kEntryBytes = 160;

  std::mutex mutex_;
  std::map<Key, TrainingSample> samples_;
  std::size_t room_ = std::size_t{32} << 20;
};

}  // namespace spantrain::inline data
