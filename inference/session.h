// One sequence in a model: its tokens, and the caches and recurrent states that follow from them.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "layers/attention_trace.h"
#include "layers/model.h"

namespace spantrain::inline inference {

// How much of a session a later prompt may reuse. Rounding depends on where the chunks of a prefill begin and end.
enum class Reuse : std::uint8_t {
  none,     // the session is meant for one prompt, and keeps no snapshots
  longest,  // as much as possible: results equal a fresh session's up to rounding
  exact,    // only whole chunks that a fresh session would compute too: results have the same bits
};

struct SessionOptions {
  Index prefill_chunk = 8192;
  bool skip_unread_rows = true;
  Reuse reuse = Reuse::none;
};

// The options of a session that lives on after its first prompt. Its chunks are short enough to wait for.
SessionOptions reusable_session(Device device, Reuse reuse, bool skip_unread_rows);

enum class Logits : std::uint8_t { none, last, all };

// A cache has a row for each token, so it is rewound by forgetting rows. A recurrent state, which is Mamba-2's, cannot
// be: it is restored from a snapshot.
struct StateTensors {
  std::vector<Tensor> caches;
  std::vector<Tensor> recurrent;
};

// A copy of the recurrent states after `length` tokens. It never changes, so forks share it.
struct Snapshot {
  Index length = 0;
  std::vector<Tensor> tensors;
  bool pinned = false;
};

// What a session knows besides its state.
struct SessionHistory {
  std::vector<Index> tokens;
  std::vector<Snapshot> snapshots;  // by ascending length
  Index exact_length = 0;           // under Reuse::exact, the tokens that were read in whole chunks from the start
};

// The model must outlive the session. After an exception from the model, a session can only be destroyed.
class Session {
 public:
  static constexpr Index kMostSnapshots = 12;

  // Has room for `capacity` tokens, and grows past that when it must, at the price of a copy.
  Session(const Model& model, SessionOptions options, Index capacity);
  Session(Session&&) = default;
  Session& operator=(Session&&) = default;
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;

  const Model& model() const { return *model_; }
  const SessionOptions& options() const { return options_; }
  std::span<const Index> tokens() const { return history_.tokens; }
  Index length() const { return state_.length; }

  // Reads the next chunk of `prompt`, which starts with tokens() and is longer. Returns logits [rows, vocabulary]: for
  // Logits::last, those of the prompt's last token if this chunk holds it. `trace` is set along with those.
  std::vector<float> prefill_chunk(std::span<const Index> prompt, Logits wanted, AttentionTrace* trace = nullptr);
  // Reads all the rest of `prompt`, and returns the logits of its last token.
  std::vector<float> prefill(std::span<const Index> prompt);
  // Reads one more token, and returns its logits.
  std::vector<float> decode(Index token, AttentionTrace* trace = nullptr);
  // decode() for several sessions of one model, in one pass. Returns logits [sessions, vocabulary], and sets each trace
  // that is not null.
  static std::vector<float> decode_together(std::span<Session* const> sessions, std::span<const Index> tokens,
                                            std::span<AttentionTrace* const> traces);
  // Reads more tokens in one pass, and returns each one's cross-entropy with its target.
  std::vector<float> score(std::span<const Index> tokens, std::span<const Index> targets);

  // How many tokens of `prompt` need not be read again. Never all, since the last one's logits are not kept.
  Index reusable(std::span<const Index> prompt) const;
  // Forgets all but the first `length` tokens. It costs no forward pass if reusable() gave that length; otherwise the
  // tokens since the last snapshot are read again.
  void rewind(Index length);
  // An independent copy, rewound to `length`.
  Session fork(Index length, Index capacity) const;
  // Keeps the latest snapshot however long the session grows, in place of any that was pinned before.
  void pin();

  // The tokens that fit before the caches must grow.
  Index capacity() const;
  void reserve(Index capacity);
  // The memory that the session holds, and the most that it would hold with room for `capacity` tokens.
  Index bytes() const;
  Index most_bytes(Index capacity) const;

  // For session_file.cpp. The tensors share the session's memory, and the caches are cut to `rows` rows.
  StateTensors tensors(Index rows) const;
  const SessionHistory& history() const { return history_; }
  // Declares that tensors() now hold the state that follows from `history`.
  void restore(SessionHistory history);

 private:
  bool takes_snapshots() const;
  Index chunk_end(Index prompt_length, Logits wanted) const;
  Index rewind_point(Index length) const;
  void take_snapshot();
  void start_from(const Session& source, Index point);
  void read_all(std::span<const Index> prompt);

  const Model* model_;
  SessionOptions options_;
  InferenceState state_;
  SessionHistory history_;
};

Index common_prefix(std::span<const Index> a, std::span<const Index> b);

}  // namespace spantrain::inline inference
