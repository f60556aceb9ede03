// The GPU functions that plain C++ can call. They are null in a program without the CUDA back end.
#pragma once

#include <cstddef>
#include <string>

#include "core/index.h"

namespace spantrain::kernels::cuda {

// Initialises the GPU with this index, modulo the number of visible GPUs. Returns the reason if that fails, or an empty
// string.
[[gnu::weak]] std::string start(int number);
[[gnu::weak]] std::string gpu_name();
[[gnu::weak]] Index gpu_capacity();

// Allocation is stream-ordered: a block may be released while kernels that use it are queued. Null if there is no room.
[[gnu::weak]] std::byte* allocate(Index bytes);
[[gnu::weak]] void release(std::byte* block) noexcept;

// Both go through pinned memory. An upload is only queued, and `host` is free at once; a download waits for the stream.
[[gnu::weak]] void upload(const std::byte* host, std::byte* device, Index bytes);
[[gnu::weak]] void download(const std::byte* device, std::byte* host, Index bytes);
[[gnu::weak]] void wait_for_stream();

[[gnu::weak]] void push_range(const char* name);
[[gnu::weak]] void pop_range();

}  // namespace spantrain::kernels::cuda
