// Uses the emulator through CUDA's own calls, with nothing of the back end between.
#pragma once

#include <cuda_runtime.h>
#include <doctest/doctest.h>

#include <algorithm>
#include <vector>

#include "kernels/cuda/block.cuh"
#include "tests/cuda/emulator/controls.h"

namespace spantrain::testing {

inline cudaStream_t new_stream() {
  cudaStream_t stream = nullptr;
  REQUIRE(cudaSetDevice(0) == cudaSuccess);
  REQUIRE(cudaStreamCreateWithFlags(&stream, cudaStreamNonBlocking) == cudaSuccess);
  return stream;
}

inline cudaStream_t test_stream() {
  static cudaStream_t stream = new_stream();
  return stream;
}

template <class T>
T* pinned(size_t count) {
  void* block = nullptr;
  test_stream();
  REQUIRE(cudaMallocHost(&block, count * sizeof(T)) == cudaSuccess);
  return static_cast<T*>(block);
}

template <class T>
T* on_device(size_t count) {
  void* block = nullptr;
  REQUIRE(cudaMallocAsync(&block, count * sizeof(T), test_stream()) == cudaSuccess);
  return static_cast<T*>(block);
}

template <class T>
T* uploaded(const std::vector<T>& values) {
  T* staged = pinned<T>(values.size());
  T* device = on_device<T>(values.size());
  std::copy(values.begin(), values.end(), staged);
  cudaMemcpyAsync(device, staged, values.size() * sizeof(T), cudaMemcpyHostToDevice, test_stream());
  return device;
}

template <class T>
std::vector<T> downloaded(const T* device, size_t count) {
  T* staged = pinned<T>(count);
  cudaMemcpyAsync(staged, device, count * sizeof(T), cudaMemcpyDeviceToHost, test_stream());
  cudaStreamSynchronize(test_stream());
  return {staged, staged + count};
}

struct Shape {
  unsigned blocks = 1;
  unsigned threads = 32;
  size_t shared_bytes = 0;
};

template <class Body>
__global__ void run_body(Body body) {
  body();
}

// Queues a kernel whose threads call `body`.
template <class Body>
cudaError_t queue_kernel(const Shape& shape, const Body& body) {
  const cudaLaunchConfig_t config{shape.blocks, shape.threads, shape.shared_bytes, test_stream()};
  return cudaLaunchKernelEx(&config, run_body<Body>, body);
}

// What `body` returns in each thread of a grid.
template <class Body>
auto of_each_thread(const Shape& shape, const Body& body) {
  const size_t threads = size_t{shape.blocks} * shape.threads;
  auto* results = on_device<decltype(body())>(threads);
  REQUIRE(queue_kernel(shape, [=] { results[kernels::cuda::thread_number()] = body(); }) == cudaSuccess);
  return downloaded(results, threads);
}

template <class T>
T* shared_array() {
  return &kernels::cuda::shared_memory<T>();
}

}  // namespace spantrain::testing
