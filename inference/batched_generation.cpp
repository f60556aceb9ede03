#include "inference/batched_generation.h"

#include <algorithm>
#include <deque>

#include "kernels/linear/linear.h"

namespace spantrain::inline inference {

Index decoding_batch_size(const Model& model, Index length, Index bytes) {
  return std::clamp<Index>(bytes / Session(model, {}, 1).most_bytes(length), 1, kernels::kFewRows);
}

std::optional<std::vector<std::vector<Index>>> generate_batch(const Model& model,
                                                              std::span<const GenerationRequest> requests) {
  const auto is_stopped = [](const GenerationRequest& request) {
    return request.options.should_stop && request.options.should_stop();
  };
  std::deque<Session> sessions;
  std::deque<Generation> generations;
  std::vector<Generation*> unfinished;
  for (const GenerationRequest& request : requests) {
    const GenerationOptions& options = request.options;
    sessions.emplace_back(model, SessionOptions{options.prefill_chunk, options.skip_unread_rows},
                          starting_capacity(std::ssize(request.prompt), options.max_new_tokens));
    Generation& generation = generations.emplace_back(sessions.back(), request.prompt, options);
    while (generation.is_reading() && !generation.finished()) {
      if (is_stopped(request)) return std::nullopt;
      generation.step();
    }
    if (!generation.finished()) unfinished.push_back(&generation);
  }
  while (!unfinished.empty()) {
    if (std::ranges::any_of(requests, is_stopped)) return std::nullopt;
    Generation::step_together(unfinished);
    std::erase_if(unfinished, [](const Generation* generation) { return generation->finished(); });
  }
  std::vector<std::vector<Index>> continuations;
  for (const Generation& generation : generations) continuations.push_back(generation.tokens());
  return continuations;
}

}  // namespace spantrain::inline inference
