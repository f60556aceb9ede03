#include "inference/server/scheduler.h"

#include <algorithm>

#include "core/stopwatch.h"
#include "core/terminal.h"

namespace spantrain::inline inference {
namespace {

// A task waits for another that is about to read at least this many tokens of its prompt.
constexpr Index kWorthWaitingFor = 64;

ApiError stopping_error() { return {503, "server_stopping", "the server is stopping"}; }

// With room for a somewhat longer prompt, which may take the session over.
Index serving_capacity(Index prompt_length, Index max_new_tokens) {
  constexpr Index kUsualAnswer = 256;
  return prompt_length + prompt_length / 16 + std::min(max_new_tokens, kUsualAnswer);
}

}  // namespace

Scheduler::Scheduler(const Model& model, Tokenizer tokenizer, const SchedulerOptions& options)
    : tokenizer_(std::move(tokenizer)), options_(options), cache_(model, options.session, options.cache_bytes) {}

void Scheduler::check_room() const {
  if (has_stopped_) throw stopping_error();
  if (stats_.requests < options_.parallel + options_.queue) return;
  throw ApiError(429, "queue_full",
                 fmt::format("the server already has {} requests; try again later", stats_.requests));
}

void Scheduler::require_room() const {
  const std::lock_guard lock(mutex_);
  check_room();
}

void Scheduler::submit(std::shared_ptr<PendingRequest> pending) {
  const std::lock_guard lock(mutex_);
  check_room();
  incoming_.emplace_back().pending = std::move(pending);
  ++stats_.requests;
  arrived_.notify_one();
}

SchedulerStats Scheduler::stats() const {
  const std::lock_guard lock(mutex_);
  return stats_;
}

void Scheduler::publish(Index ended_requests, Index computed_tokens) {
  cache_.trim(running_sessions());
  const Index cached_bytes = cache_.bytes();
  const std::lock_guard lock(mutex_);
  stats_ = {stats_.requests - ended_requests, cache_.size(), cached_bytes, stats_.computed_tokens + computed_tokens};
}

std::vector<const Session*> Scheduler::running_sessions() const {
  std::vector<const Session*> sessions;
  for (const Task& task : running_) {
    if (task.session) sessions.push_back(&*task.session);
  }
  return sessions;
}

void Scheduler::run(const std::function<bool()>& should_stop) {
  while (!should_stop()) {
    receive();
    drop_cancelled();
    admit();
    if (!running_.empty()) advance(std::ranges::min_element(running_, {}, &Task::turn_seconds));
  }
  const std::lock_guard lock(mutex_);
  has_stopped_ = true;
  for (const Tasks* tasks : {&running_, &waiting_, &incoming_}) {
    for (const Task& task : *tasks) task.pending->fail(stopping_error());
  }
}

void Scheduler::receive() {
  std::unique_lock lock(mutex_);
  if (running_.empty() && waiting_.empty())
    arrived_.wait_for(lock, std::chrono::milliseconds(100), [this] { return !incoming_.empty(); });
  waiting_.splice(waiting_.end(), incoming_);
}

// What a cancelled task has read is kept, so a client that timed out and asks again does not start over.
void Scheduler::drop_cancelled() {
  for (Tasks* tasks : {&running_, &waiting_}) {
    for (auto task = tasks->begin(); task != tasks->end();) {
      if (!task->pending->is_cancelled()) {
        ++task;
        continue;
      }
      if (options_.logs_requests) log_line("a client hung up");
      keep_session(*task);
      task = tasks->erase(task);
      publish(1);
    }
  }
}

bool Scheduler::would_gain_by_waiting(const Task& task) const {
  return !task.pending->work().options.generation.scores_prompt &&
         std::ranges::any_of(running_, [&](const Task& other) {
           return other.completion->generation().is_reading() &&
                  common_prefix(task.prompt(), other.prompt()) >= other.session->length() + kWorthWaitingFor;
         });
}

// In the order of arrival. A task that exceeds the budget by itself runs alone.
void Scheduler::admit() {
  for (auto next = waiting_.begin(); next != waiting_.end() && std::ssize(running_) < options_.parallel;) {
    const auto task = next++;
    if (would_gain_by_waiting(*task)) continue;
    const Index capacity =
        serving_capacity(std::ssize(task->prompt()), task->pending->work().options.generation.max_new_tokens);
    if (!running_.empty() && !cache_.has_room(capacity, running_sessions())) return;
    start(task, capacity);
  }
}

void Scheduler::start(Tasks::iterator task, Index capacity) {
  task->turn_seconds = fair_seconds_;
  running_.splice(running_.end(), waiting_, task);
  try {
    CompletionOptions options = task->pending->work().options;
    options.generation.sampling.seed += task->choice % task->pending->work().samples;
    // Scoring needs the logits of every position, and no session keeps those.
    const auto reusable = options.generation.scores_prompt ? std::span<const Index>() : std::span(task->prompt());
    task->session = cache_.open(reusable, capacity, running_sessions());
    task->completion.emplace(*task->session, tokenizer_, task->prompt(), options);
    publish(0);
  } catch (const std::exception& error) {
    fail(task, error);
  }
}

void Scheduler::advance(Tasks::iterator task) {
  const Stopwatch clock;
  const Index length = task->session->length();
  ChoiceOutput output{task->choice, {}, task->completion->generation().reused_tokens()};
  try {
    output.piece = task->completion->step();
  } catch (const std::exception& error) {
    return fail(task, error);
  }
  const double seconds = clock.seconds();
  task->turn_seconds += seconds;
  fair_seconds_ += seconds / static_cast<double>(running_.size());
  output.new_tokens = task->completion->token_count();
  const Index computed = task->session->length() - length;

  const std::shared_ptr<PendingRequest> pending = task->pending;
  bool has_ended = false;
  if (output.piece.finish) {
    if (options_.logs_requests) {
      log_line(fmt::format("{} prompt tokens, of which {} cached, and {} new ones", task->prompt().size(),
                           output.reused_tokens, output.new_tokens));
    }
    keep_session(*task);
    has_ended = ++task->choice == pending->work().choices();
    waiting_.splice(waiting_.begin(), running_, task);
    if (has_ended) waiting_.pop_front();
  }
  publish(has_ended ? 1 : 0, computed);  // first, so that the client's next request finds its place free
  pending->add(std::move(output));
}

void Scheduler::keep_session(Task& task) {
  task.completion.reset();
  std::optional<Session> session = std::exchange(task.session, std::nullopt);
  if (!session || session->length() == 0) return;
  const Index bytes = session->bytes();
  if (cache_.keep(std::move(*session)) || options_.cache_bytes == 0 || std::exchange(has_warned_of_budget_, true))
    return;
  log_line(fmt::format("warning: a request's state took {}, so it was not kept for reuse; raise --cache-memory from {}",
                       format_bytes(bytes), format_bytes(options_.cache_bytes)));
}

// The session may be half way through a pass, so it is not kept.
void Scheduler::fail(Tasks::iterator task, const std::exception& error) {
  log_line(fmt::format("a request failed: {}", error.what()));
  const std::shared_ptr<PendingRequest> pending = task->pending;
  running_.erase(task);
  publish(1);
  pending->fail(as_api_error(error));
}

}  // namespace spantrain::inline inference
