#include "autograd/tape.h"

#include <optional>
#include <utility>

#include "kernels/elementwise/elementwise.h"
#include "kernels/trace.h"

namespace spantrain::inline autograd {

Gradient::Ptr Gradient::of(const Tensor& value) {
  auto slot = std::make_shared<Gradient>();
  slot->layout_ = value.layout();
  return slot;
}

Gradient::Ptr Gradient::into(Tensor sum) {
  Ptr slot = of(sum);
  slot->sum_ = std::move(sum);
  slot->written_ = true;
  return slot;
}

Gradient::Ptr Gradient::part_of(Ptr whole, Range rows, Range columns) {
  auto slot = std::make_shared<Gradient>();
  slot->layout_ = whole->layout_.slice_rows(rows).slice_columns(columns);
  slot->whole_ = std::move(whole);
  slot->rows_ = rows;
  slot->columns_ = columns;
  return slot;
}

const Tensor& Gradient::memory() {
  if (sum_.defined()) return sum_;
  if (whole_ == nullptr) return sum_ = Tensor(layout_.rows, layout_.columns, layout_.dtype, layout_.device);
  ensure(whole_->empty(), "a value was used again after it was split");
  return sum_ = whole_->memory().slice_rows(rows_).slice_columns(columns_);
}

const Tensor& Gradient::sum() {
  if (!written_) kernels::clear(memory());
  written_ = true;
  return sum_;
}

Tensor Gradient::take() {
  sum();
  written_ = false;
  return std::exchange(sum_, {});
}

void Gradient::add(Tensor part) {
  if (written_) {
    kernels::add(sum_, part, sum_);
  } else if (sum_.defined() || whole_ != nullptr) {
    kernels::copy(part, memory());
  } else {
    sum_ = std::move(part);
  }
  written_ = true;
}

Tensor Gradient::target() { return written_ ? sum_.sibling(sum_.rows(), sum_.columns()) : memory(); }

void Gradient::commit(const Tensor& target) {
  if (written_) kernels::add(sum_, target, sum_);
  written_ = true;
}

void Gradient::contribute(const std::function<void(const View&, bool)>& write) {
  write(memory(), written_);
  written_ = true;
}

Tensor Variable::gradient_sum() const {
  if (gradient != nullptr) return gradient->sum();
  return Tensor::zeros(value.rows(), value.columns(), DType::fp32, value.device(), Purpose::scratch);
}

Variable Tape::output(Tensor value) const {
  Gradient::Ptr gradient = recording_ ? Gradient::of(value) : nullptr;
  return {std::move(value), std::move(gradient)};
}

void Tape::afterwards(std::function<void()> read) {
  if (outer_ != nullptr) return outer_->afterwards(std::move(read));
  reads_.push_back(std::move(read));
}

void Tape::backward() {
  for (; !closures_.empty(); closures_.pop_back()) closures_.back()();
  for (const auto& read : std::exchange(reads_, {})) read();
}

Variable recomputed(Tape& tape, const Variable& input, const std::function<Variable(Tape&, const Variable&)>& body) {
  Tape forgetful(false);
  Variable output = tape.output(body(forgetful, input).value);
  tape.record([&tape, input, body, d_output = output.gradient] {
    Tape replay(true, &tape);
    const Gradient::Ptr d_replayed = body(replay, input).gradient;
    d_replayed->add(d_output->take());
    replay.backward();
  });
  return output;
}

Variable traced(Tape& tape, const char* name, const std::function<Variable()>& body) {
  const Region forward(name);
  const auto backward = std::make_shared<std::optional<Region>>();
  tape.record([backward] { backward->reset(); });
  Variable output = body();
  tape.record([backward, name] { backward->emplace(name); });
  return output;
}

}  // namespace spantrain::inline autograd
