#include "kernels/view.h"

namespace spantrain::inline runtime {
namespace {

// A dry run's views have no memory to point into.
std::byte* advanced(const View& view, Index elements) {
  return view.data == nullptr ? nullptr : view.data + elements * size_of(view.dtype);
}

}  // namespace

View View::slice_rows(Range range) const {
  ensure(range.size() >= 0 && Range{0, rows}.holds(range), "rows {} to {} of {}", range.begin, range.end, rows);
  return {advanced(*this, range.begin * stride), range.size(), columns, stride, dtype, device};
}

View View::slice_columns(Range range) const {
  ensure(range.size() >= 0 && Range{0, columns}.holds(range), "columns {} to {} of {}", range.begin, range.end,
         columns);
  return {advanced(*this, range.begin), rows, range.size(), stride, dtype, device};
}

View View::reshaped(Index new_rows, Index new_columns) const {
  ensure(contiguous() && new_rows * new_columns == size(), "cannot view [{}, {}] with stride {} as [{}, {}]", rows,
         columns, stride, new_rows, new_columns);
  return {data, new_rows, new_columns, new_columns, dtype, device};
}

void expect_shape(const View& view, Index rows, Index columns, const char* what) {
  const bool both_empty = view.empty() && rows * columns == 0;
  ensure(both_empty || (view.rows == rows && view.columns == columns), "{}: expected [{}, {}], got [{}, {}]", what,
         rows, columns, view.rows, view.columns);
}

}  // namespace spantrain::inline runtime
