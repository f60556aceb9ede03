// Working memory of one kernel call, from the pool.
#pragma once

#include <algorithm>

#include "kernels/memory.h"
#include "kernels/threads.h"

namespace spantrain::kernels {

// An uninitialised matrix [rows, columns]. Each row starts on a cache line and is padded to whole vectors.
template <class T = float>
class Scratch {
 public:
  Scratch(Index rows, Index columns)
      : rows_(rows),
        columns_(columns),
        stride_(round_up(columns, 16)),
        buffer_(checked_product(checked_product(rows, stride_), sizeof(T)), Device::cpu, Purpose::scratch) {}

  T* operator[](Index row) const { return reinterpret_cast<T*>(buffer_.data()) + row * stride_; }
  Rows<T> rows() const { return {(*this)[0], stride_}; }

  T* cleared(Index row) const {
    std::fill_n((*this)[row], stride_, T{});
    return (*this)[row];
  }

  // total += every row, first to last. This reduces the tasks' partial sums in a fixed order.
  void add_rows_to(T* total) const {
    for (Index row = 0; row < rows_; ++row) {
      for (Index column = 0; column < columns_; ++column) total[column] += (*this)[row][column];
    }
  }

 private:
  Index rows_;
  Index columns_;
  Index stride_;
  Buffer buffer_;
};

// A dry run runs no kernel, so a kernel that needs much scratch declares it here. It is counted while the returned
// buffer lives.
inline Buffer dry_run_scratch(Device device, Index floats) {
  return {device == Device::meta ? floats * Index{sizeof(float)} : 0, Device::meta, Purpose::scratch};
}

// A matrix for each worker. Rows are an odd number of cache lines apart, or a column would fall into a few cache sets.
class WorkerTiles {
 public:
  WorkerTiles(Index rows, Index columns) : rows_(rows), all_(rows * thread_count(), padded(columns)) {}

  static Index floats(Index rows, Index columns) { return rows * thread_count() * padded(columns); }

  Rows<float> operator[](int worker) const { return all_.rows().from(worker * rows_); }

 private:
  static Index padded(Index columns) { return (ceil_div(columns, 16) | 1) * 16; }

  Index rows_;
  Scratch<> all_;
};

}  // namespace spantrain::kernels
