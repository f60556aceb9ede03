// Reverse-mode differentiation: ops record closures on a tape, which replays them backwards, once.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "autograd/tensor.h"

namespace spantrain::inline autograd {

// Where the gradient of one value gathers. It holds no memory before the first contribution.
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
  // Hands the sum over and lets go of its memory.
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

// A value and, if a gradient is wanted for it, its slot. Closures keep only the half that they need.
struct Variable {
  Tensor value;
  Gradient::Ptr gradient;  // null for a frozen parameter

  // For a small parameter: where a kernel adds its gradient, which is thrown away if it is frozen.
  Tensor gradient_sum() const;
};

class Tape {
 public:
  // With `outer`, this tape's backward pass is a part of that one's.
  explicit Tape(bool recording, Tape* outer = nullptr) : recording_(recording), outer_(outer) {}

  bool recording() const { return recording_; }
  // The result of an op: it gets a gradient slot while the tape records.
  Variable output(Tensor value) const;

  template <class Closure>
  void record(Closure&& backward) {
    if (recording_) closures_.emplace_back(std::forward<Closure>(backward));
  }

  // For reading results, which waits for the device: runs when the whole backward pass is queued, in the order given.
  void afterwards(std::function<void()> read);

  // Losses seed their own gradients. Each closure, and all that it saved, is dropped as soon as it has run.
  void backward();

 private:
  bool recording_;
  Tape* outer_;
  std::vector<std::function<void()>> closures_;
  std::vector<std::function<void()>> reads_;
};

// Runs `body` without saving anything but its input, and again when the backward pass gets there.
Variable recomputed(Tape& tape, const Variable& input, const std::function<Variable(Tape&, const Variable&)>& body);

// Runs `body` in a profiler's region, and its backward pass in another. The name must outlive that.
Variable traced(Tape& tape, const char* name, const std::function<Variable()>& body);

}  // namespace spantrain::inline autograd
