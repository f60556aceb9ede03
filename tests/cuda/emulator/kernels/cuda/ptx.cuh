// The host's version of the header of this name, which says what each function does.
#pragma once

#include <cuda_runtime.h>

#include <cstdint>

namespace spantrain::kernels::cuda::ptx {

std::uint32_t pack_bf16(float low, float high);
float exp2(float x);

// The destination is NaN from now until this thread has waited.
void copy_async(void* shared, const void* global, bool wanted, emulator::Site site = {});
void wait_for_copies();

void load_matrices(std::uint32_t (&pairs)[4], const void* row, emulator::Site site = {});
void load_matrices_transposed(std::uint32_t (&pairs)[4], const void* row, emulator::Site site = {});
void mma(float (&c)[4], const std::uint32_t (&a)[4], std::uint32_t b0, std::uint32_t b1, emulator::Site site = {});

}  // namespace spantrain::kernels::cuda::ptx
