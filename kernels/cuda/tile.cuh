// Matrices in a block's shared memory, and how they get there.
#pragma once

#include <type_traits>

#include "kernels/cuda/matrix.cuh"

namespace spantrain::kernels::cuda {

// A factor of a warp's product: a tile from some row or column on, as it is or transposed.
template <class T, int kStride, bool kTransposed>
struct Factor {
  const T* data;

  __device__ __forceinline__ const T* address(int row, int column) const {
    return data + (kTransposed ? column * kStride + row : row * kStride + column);
  }
};

// A tile holds bf16 for the tensor cores, or float. A row is an odd number of 16-byte pieces long, so that eight rows,
// which ldmatrix reads together, have no bank conflict.
template <class T, int kRows, int kColumns>
struct alignas(16) Tile {
  static constexpr int kPiece = 16 / sizeof(T);
  static constexpr int kStride = kColumns + kPiece;
  static_assert(kRows % 16 == 0 && kColumns % 16 == 0);

  __device__ __forceinline__ float operator()(int row, int column) const { return widened(at[row][column]); }
  __device__ __forceinline__ Factor<T, kStride, false> as_is(int first_row = 0) const {
    return {reinterpret_cast<const T*>(this) + first_row * kStride};
  }
  __device__ __forceinline__ Factor<T, kStride, true> transposed(int first_column = 0) const {
    return {reinterpret_cast<const T*>(this) + first_column};
  }

  T at[kRows][kStride];
};

// Calls body(row, column) for this thread's share of a tile's runs of kRun elements.
template <int kThreads, int kRun, int kUnrolled, int kRows, int kColumns, class T, class Body>
__device__ __forceinline__ void for_each_run(const Tile<T, kRows, kColumns>&, const Body& body) {
  constexpr int kRowRuns = kColumns / kRun;
  constexpr int kRuns = kRows * kRowRuns;
#pragma unroll kUnrolled
  for (int first = 0; first < kRuns; first += kThreads) {
    const unsigned run = first + threadIdx.x;
    if (kRuns % kThreads == 0 || run < kRuns)
      body(static_cast<int>(run / kRowRuns), static_cast<int>(run % kRowRuns) * kRun);
  }
}

// Where a row of a tile comes from. A negative row stands for zeros.
struct Cell {
  Index row;
  Index column;
};

// A block of kThreads starts to fill a tile: row r gets `columns` elements from source_of(r) on, then zeros. A source's
// column is a multiple of `unit` plus one of 16, and so is the column where it ends. Aligned rows of the tile's own
// type are copied asynchronously; others pass through registers. Either way the tile may be read after
// finish_loading().
template <int kThreads, class T, int kRows, int kColumns, class SourceOf>
__device__ __forceinline__ void start_loading(Tile<T, kRows, kColumns>& tile, const Matrix& from, int unit, int columns,
                                              const SourceOf& source_of) {
  constexpr int kPiece = Tile<T, kRows, kColumns>::kPiece;
  if (from.narrow == std::is_same_v<T, Bf16> && is_aligned(from.data, 16) && (from.stride | unit) % kPiece == 0) {
    for_each_run<kThreads, kPiece, 8>(tile, [&](int row, int column) {
      const Cell source = source_of(row);
      const bool wanted = source.row >= 0 && column < columns;
      ptx::copy_async(&tile.at[row][column],
                      wanted ? from.address<T>(source.row, source.column + column) : from.address<T>(0, 0), wanted);
    });
    return;
  }
  for_each_run<kThreads, kPack, 1>(tile, [&](int row, int column) {
    const Cell source = source_of(row);
    const bool wanted = source.row >= 0 && column < columns;
    store_pack(wanted ? from.load(source.row, source.column + column, columns - column) : Pack{},
               &tile.at[row][column]);
  });
}

// The same for a source of fp32. Into bf16, a thread makes all its loads before it waits for the first.
template <int kThreads, class T, int kRows, int kColumns, class SourceOf>
__device__ __forceinline__ void start_loading_fp32(Tile<T, kRows, kColumns>& tile, const Matrix& from, int unit,
                                                   int columns, const SourceOf& source_of) {
  if (std::is_same_v<T, float> || !is_aligned(from.data, 16) || (from.stride | unit) % kPack != 0) {
    return start_loading<kThreads>(tile, from, unit, columns, source_of);
  }
  static_assert(kRows * kColumns % (kThreads * kPack) == 0);
  Pack packs[kRows * kColumns / (kThreads * kPack)];
  int i = 0;
  for_each_run<kThreads, kPack, 8>(tile, [&](int row, int column) {
    const Cell source = source_of(row);
    packs[i++] = source.row >= 0 && column < columns
                     ? load_pack(from.address<float>(source.row, source.column + column))
                     : Pack{};
  });
  i = 0;
  for_each_run<kThreads, kPack, 8>(tile, [&](int row, int column) { store_pack(packs[i++], &tile.at[row][column]); });
}

// A barrier, after which all tiles that the block has started to load are whole.
__device__ __forceinline__ void finish_loading() {
  ptx::wait_for_copies();
  __syncthreads();
}

}  // namespace spantrain::kernels::cuda
