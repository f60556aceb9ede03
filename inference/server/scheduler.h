// Shares the model among the requests of many clients. Requests take turns, one forward pass at a time, and never share
// a pass: so a request's arithmetic does not depend on what else is running.
#pragma once

#include <functional>
#include <list>
#include <memory>

#include "inference/server/pending_request.h"
#include "inference/server/prefix_cache.h"

namespace spantrain::inline inference {

struct SchedulerOptions {
  SessionOptions session;
  Index cache_bytes = 0;
  Index parallel = 8;  // requests that take turns
  Index queue = 64;    // further requests that may wait
  bool logs_requests = false;
};

struct SchedulerStats {
  Index requests = 0;  // running or waiting
  Index cached_sessions = 0;
  Index cached_bytes = 0;
  Index computed_tokens = 0;  // since the start, prompts' and generated
};

class Scheduler {
 public:
  Scheduler(const Model& model, Tokenizer tokenizer, const SchedulerOptions& options);

  // These three are for any thread. The first two throw an ApiError if the queue is full, or run() has returned.
  void require_room() const;
  void submit(std::shared_ptr<PendingRequest> pending);
  SchedulerStats stats() const;

  // Runs the requests until should_stop(), and then fails those that are left. It must be called on the thread that
  // opened the model, to which the thread count and the GPU belong.
  void run(const std::function<bool()>& should_stop);

 private:
  // A request's choices are computed one after another, so the later ones reuse the prompt.
  struct Task {
    std::shared_ptr<PendingRequest> pending;
    Index choice = 0;
    std::optional<Session> session{};
    std::optional<Completion> completion{};
    double turn_seconds = 0;  // the running task with the least goes next

    const std::vector<Index>& prompt() const { return pending->work().prompt_of(choice); }
  };
  using Tasks = std::list<Task>;

  void check_room() const;
  void receive();
  void drop_cancelled();
  void admit();
  bool would_gain_by_waiting(const Task& task) const;
  void start(Tasks::iterator task, Index capacity);
  void advance(Tasks::iterator task);
  void keep_session(Task& task);
  void fail(Tasks::iterator task, const std::exception& error);
  void publish(Index ended_requests, Index computed_tokens = 0);
  std::vector<const Session*> running_sessions() const;

  Tokenizer tokenizer_;
  SchedulerOptions options_;
  PrefixCache cache_;
  Tasks waiting_;
  Tasks running_;
  double fair_seconds_ = 0;  // what a task would have had by now in equal shares; a new one starts there
  bool has_warned_of_budget_ = false;

  mutable std::mutex mutex_;  // for the members below
  std::condition_variable arrived_;
  Tasks incoming_;
  SchedulerStats stats_;
  bool has_stopped_ = false;
};

}  // namespace spantrain::inline inference
