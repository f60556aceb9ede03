// Prefix sums and a stable counting sort on the GPU. They bring related items together, such as those that add to the
// same output, so that no kernel needs floating-point atomics.
#pragma once

#include "kernels/cuda/runtime.cuh"

namespace spantrain::kernels::cuda {

// In place: values[i] becomes the sum of those before it. The total must fit.
void exclusive_sum(unsigned* values, Index count);

// Sorts the indices of `count` items by ascending key. Items of one key stay in their order.
class KeySort {
 public:
  // Keys are below `bound`. Refuses 2^31 items or more, and a bound above 2^32.
  KeySort(Index count, Index bound);

  // A kernel writes each item's key here; then sort() is called, once.
  unsigned* unsorted_keys() const { return keys_; }
  void sort();

  // By place in the sorted order.
  const unsigned* keys() const { return keys_; }
  const unsigned* items() const { return items_; }

 private:
  Index count_;
  Index bound_;
  DeviceArray<unsigned> memory_;
  unsigned* keys_;
  unsigned* items_;
};

// The first of places [begin, end) for which is_past(place) holds, or `end`. It holds for all after that one.
template <class Predicate>
__device__ __forceinline__ int first_place(int begin, int end, Predicate is_past) {
  while (begin < end) {
    const int middle = begin + (end - begin) / 2;
    if (is_past(middle)) {
      end = middle;
    } else {
      begin = middle + 1;
    }
  }
  return begin;
}

}  // namespace spantrain::kernels::cuda
