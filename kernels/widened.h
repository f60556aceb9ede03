// Lets code that computes in fp32, as all CPU kernels do, accept bf16 views. It works on an fp32 ("widened") copy that
// lasts for the call.
//
//   kernel(reading(x), writing(y));
//
// An fp32 view passes through untouched. So each result is rounded once, and only when it is stored.
#pragma once

#include <optional>

#include "kernels/elementwise/elementwise.h"
#include "kernels/memory.h"

namespace spantrain::kernels {

class Widened {
 public:
  Widened(const View& view, bool read, bool written) : narrow_(view), wide_(view), written_(written) {
    if (view.dtype != DType::bf16) return;
    buffer_.emplace(checked_product(view.size(), sizeof(float)), view.device, Purpose::scratch);
    wide_ = {buffer_->data(), view.rows, view.columns, view.columns, DType::fp32, view.device};
    if (read) copy(narrow_, wide_);
  }
  ~Widened() {
    if (buffer_ && written_) copy(wide_, narrow_);
  }
  Widened(const Widened&) = delete;
  Widened& operator=(const Widened&) = delete;

  operator View() const { return wide_; }

 private:
  View narrow_;
  View wide_;
  bool written_;
  std::optional<Buffer> buffer_;
};

inline Widened reading(const View& view) { return {view, true, false}; }
inline Widened writing(const View& view, bool accumulate = false) { return {view, accumulate, true}; }
inline Widened adding_to(const View& view) { return {view, true, true}; }

}  // namespace spantrain::kernels
