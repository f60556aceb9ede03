// One request's work, on its way between the thread of its connection and the thread that runs the model.
#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <optional>
#include <vector>

#include "inference/completion.h"
#include "inference/server/api_error.h"

namespace spantrain::inline inference {

// Each prompt is completed `samples` times. Choice number c is sample c % samples of prompt c / samples.
struct Work {
  std::vector<std::vector<Index>> prompts;
  Index samples = 1;
  CompletionOptions options;

  Index choices() const { return std::ssize(prompts) * samples; }
  const std::vector<Index>& prompt_of(Index choice) const { return prompts[choice / samples]; }
};

struct ChoiceOutput {
  Index choice = 0;
  CompletionPiece piece;
  Index reused_tokens = 0;
  Index new_tokens = 0;  // of this choice, so far
};

class PendingRequest {
 public:
  explicit PendingRequest(Work work) : work_(std::move(work)) {}

  const Work& work() const { return work_; }

  // For the model's thread, which never waits for a client.
  void add(ChoiceOutput output) {
    const std::lock_guard lock(mutex_);
    outputs_.push_back(std::move(output));
    changed_.notify_one();
  }
  void fail(const ApiError& error) {
    const std::lock_guard lock(mutex_);
    failure_ = error;
    changed_.notify_one();
  }
  bool is_cancelled() const { return is_cancelled_; }

  // For the connection's thread. Waits a moment for outputs, and may return none. Throws if the request has failed.
  std::vector<ChoiceOutput> take() {
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, std::chrono::milliseconds(50), [this] { return !outputs_.empty() || failure_; });
    if (outputs_.empty() && failure_) throw ApiError(*failure_);
    return std::exchange(outputs_, {});
  }
  void cancel() { is_cancelled_ = true; }

 private:
  const Work work_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<ChoiceOutput> outputs_;
  std::optional<ApiError> failure_;
  std::atomic<bool> is_cancelled_ = false;
};

}  // namespace spantrain::inline inference
