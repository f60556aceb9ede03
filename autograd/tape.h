// Reverse-mode differentiation: ops record closures on a tape, which replays them backwards, once.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "autograd/tensor.h"

namespace spantrain::inline autograd {

// A slot that accumulates the gradient of one value. It holds no memory before the first contribution.
class Gradient {
 public:
  using Ptr = std::shared_ptr<Gradient>;

  // An empty slot for a value shaped like `value`.
  static Ptr of(const Tensor& value);
  // A slot that adds into `sum`, for parameters.
  static Ptr into(Tensor sum);
  // An empty slot whose memory is a block of `whole`'s.
  static Ptr part_of(Ptr whole, Range rows, Range columns);

  bool empty() const { return !written_; }
  // The sum so far, zeros if there is none. For kernels that add to their output.
  const Tensor& sum();
  // Returns the sum, and drops the slot's reference to its memory.
  Tensor take();

  // Adds a contribution; the slot may keep `part` as its own memory.
  void add(Tensor part);
  // For kernels that overwrite their output: they write to target(), and commit() adds that.
  Tensor target();
  void commit(const Tensor& target);
  // For kernels that can do both: calls write(view, accumulate).
  void contribute(const std::function<void(const View&, bool)>& write);

 private:
  const Tensor& memory();

  View layout_;
  Tensor sum_;
  bool written_ = false;
  Ptr whole_;
  Range rows_;
  Range columns_;
};

// A value and, if a gradient is wanted for it, its slot. A closure captures only the member that it needs.
struct Variable {
  Tensor value;
  Gradient::Ptr gradient;  // null for a frozen parameter

  // For a small parameter: where a kernel adds its gradient, which is thrown away if it is frozen.
  Tensor gradient_sum() const;
};

class Tape {
 public:
  // With `outer`, this tape's backward pass runs inside the outer tape's, as in recomputed().
  explicit Tape(bool recording, Tape* outer = nullptr) : recording_(recording), outer_(outer) {}

  bool recording() const { return recording_; }
  // The result of an op: it gets a gradient slot while the tape records.
  Variable output(Tensor value) const;

  template <class Closure>
  void record(Closure&& backward) {
    if (recording_) closures_.emplace_back(std::forward<Closure>(backward));
  }

  // Defers `read` until the whole backward pass is queued, because reading a result waits for the device. Deferred
  // functions run in the order given.
  void afterwards(std::function<void()> read);

  // Runs the closures in reverse order. There is no root to pass, since each loss adds its own gradient. Each closure,
  // and all that it saved, is dropped as soon as it has run.
  void backward();

 private:
  bool recording_;
  Tape* outer_;
  std::vector<std::function<void()>> closures_;
  std::vector<std::function<void()>> reads_;
};

// Activation checkpointing: runs `body` without saving anything but its input, and again when the backward pass gets
// there.
Variable recomputed(Tape& tape, const Variable& input, const std::function<Variable(Tape&, const Variable&)>& body);

// Runs `body` in a profiler's region, and its backward pass in another. `name` must outlive the backward pass.
Variable traced(Tape& tape, const char* name, const std::function<Variable()>& body);

}  // namespace spantrain::inline autograd
