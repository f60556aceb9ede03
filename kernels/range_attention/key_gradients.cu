// Computes d_k and d_v. A block owns a band of keys and visits its readers, the ranges that read those keys, in sorted
// order. A trained search sends very many ranges to one place, so a crowded band's readers are cut into pieces, whose
// sums are added afterwards in a fixed order.
#include "kernels/cuda/sort.cuh"
#include "kernels/range_attention/tiling.cuh"

namespace spantrain::kernels::cuda {
namespace {

constexpr int kMostPieces = 1024;
constexpr int kFewestReaders = 512;  // of a piece

// Places [begin, end) in the sorted order.
struct Readers {
  int begin;
  int end;
};

struct Bands {
  int keys;                         // of one band
  int each;                         // bands of a KV head
  int count;                        // of all
  Readers* readers;                 // [count]: all that read the band, among others that end nearby
  unsigned long long* all_readers;  // the sum of their numbers
  unsigned* first_piece;            // [count + 1]; a band that is not cut has no piece
  Matrix partial;                   // [pieces keys, 2 D]: d_k beside d_v

  __device__ int pieces_of(int band) const { return static_cast<int>(first_piece[band + 1] - first_piece[band]); }
  __device__ int first_key(int band) const { return band % each * keys; }
};

__global__ void find_readers(BucketedAttention in, Bands bands) {
  if (thread_number() >= bands.count) return;
  const auto band = static_cast<int>(thread_number());
  const auto first_ending_after = [&](int key) {
    return first_place(band / bands.each * in.members_each, (band / bands.each + 1) * in.members_each,
                       [&](int place) { return in.members[place].end_block() > key / kBucketKeys; });
  };
  const int first = bands.first_key(band);
  const Readers readers{first_ending_after(first), first_ending_after(first + bands.keys + *in.longest + kBucketKeys)};
  bands.readers[band] = readers;
  atomicAdd(bands.all_readers, static_cast<unsigned long long>(readers.end - readers.begin));
}

__global__ void count_pieces(Bands bands) {
  const Index band = thread_number();
  if (band > bands.count) return;
  const Index size = max(ceil_div(static_cast<Index>(*bands.all_readers), kMostPieces), Index{kFewestReaders});
  const Index pieces = band == bands.count ? 0 : (bands.readers[band].end - bands.readers[band].begin) / size;
  bands.first_piece[band] = pieces > 1 ? static_cast<unsigned>(pieces) : 0;
}

struct alignas(16) Reader {
  int begin;
  int end;
  float lse;  // in units of log 2
  float row_term;
};

template <class Tiling>
struct KeyGradientMemory {
  struct Factors {
    typename Tiling::template HeadTile<Tiling::kRows> k, v;
    typename Tiling::template HeadTile<Tiling::kRangeStep> q, d_out;
  };
  union {
    Factors factors;
    Tile<float, Tiling::kRows, Tiling::kDim> sums;  // on their way out
  };
  Reader readers[Tiling::kRangeStep];
  int task;
};

// Scores are transposed here: a warp's rows are keys, and its columns ranges.
template <class Tiling>
class BandSums {
 public:
  __device__ __forceinline__ BandSums(const BucketedAttention& in, int kv_head, int first_key)
      : in_(in), kv_head_(kv_head), first_key_(first_key) {}

  // Returns whether any of them reads the band.
  __device__ __forceinline__ bool add(const AttentionSlopes& slopes, Readers readers) {
    auto& shared = shared_memory<KeyGradientMemory<Tiling>>().factors;
    auto& shared_readers = shared_memory<KeyGradientMemory<Tiling>>().readers;
    // Each lane looks up one reader for all of its warp.
    const auto load_heads = [&](auto& tile, const Matrix& from, int first) {
      const Member own = in_.member(first + lane(), readers.end);
      const int column = own.slot / in_.slots * in_.head_dim;
      start_loading<Tiling::kThreads>(tile, from, in_.head_dim, in_.head_dim, [&](int i) {
        return Cell{__shfl_sync(kWholeWarp, own.row, i), __shfl_sync(kWholeWarp, column, i)};
      });
    };
    int place = next_readers(readers);
    if (place >= readers.end) return false;
    Tiling::load_keys(shared.k, in_, in_.k, kv_head_, first_key_);
    Tiling::load_keys(shared.v, in_, in_.v, kv_head_, first_key_);
    load_heads(shared.d_out, slopes.d_out, place);
    while (place < readers.end) {
      finish_loading();
      load_heads(shared.q, in_.q, place);
      if (thread_in_block() < kStep)
        shared_readers[thread_in_block()] = reader(slopes, in_.member(place + thread_in_block(), readers.end));
      Strip<kStep> d_scores;
      add_product<Tiling::kDim>(d_scores, shared.v.as_is(strip_top()), shared.d_out.transposed());

      finish_loading();
      Strip<kStep> weights;
      add_product<Tiling::kDim>(weights, shared.k.as_is(strip_top()), shared.q.transposed());
      weigh(shared_readers, weights, d_scores);
      add_product(d_v_, weights, shared.d_out.as_is());

      place = next_readers({place + kStep, readers.end});
      __syncthreads();
      if (place < readers.end) load_heads(shared.d_out, slopes.d_out, place);
      add_product(d_k_, d_scores, shared.q.as_is());
    }
    for_each_element([&](int, int, float& sum) { sum *= in_.scale; }, d_k_);
    return true;
  }

  // Rows of `to` that lie past its end are left out.
  __device__ __forceinline__ void write_d_k(const Matrix& to, Cell first, bool accumulate) {
    write(d_k_, to, first, accumulate);
  }
  __device__ __forceinline__ void write_d_v(const Matrix& to, Cell first, bool accumulate) {
    write(d_v_, to, first, accumulate);
  }

 private:
  static constexpr int kStep = Tiling::kRangeStep;

  static __device__ __forceinline__ Reader reader(const AttentionSlopes& slopes, Member member) {
    if (member.end == 0) return {0, 0, 0, 0};
    return {member.begin, member.end, slopes.lse[member.row][member.slot] * kLog2E,
            slopes.row_term[member.row][member.slot]};
  }

  // The first of them that reads the band, or a place past them.
  __device__ __forceinline__ int next_readers(Readers readers) const {
    for (int first = readers.begin; first < readers.end; first += kWarpSize) {
      const Member member = in_.member(first + lane(), readers.end);
      const unsigned found = __ballot_sync(kWholeWarp, member.reads_any(first_key_, Tiling::kRows));
      if (found != 0) return first + __ffs(static_cast<int>(found)) - 1;
    }
    return readers.end;
  }

  // From scores to weights, and from the weights' gradients to the scores'.
  __device__ __forceinline__ void weigh(const Reader* readers, Strip<kStep>& scores, Strip<kStep>& gradients) const {
    for_each_element(
        [&](int half, int column, float& score, float& gradient) {
          const Reader reader = readers[column];
          const int key = first_key_ + strip_row(half);
          score = reader.begin <= key && key < reader.end ? ptx::exp2(score * (in_.scale * kLog2E) - reader.lse) : 0;
          gradient = score * (gradient - reader.row_term);
        },
        scores, gradients);
  }

  // Through shared memory, so that rows are read and written in whole packs.
  __device__ __forceinline__ void write(Strip<Tiling::kDim>& sums, const Matrix& to, Cell first,
                                        bool accumulate) const {
    auto& tile = shared_memory<KeyGradientMemory<Tiling>>().sums;
    __syncthreads();
    for_each_element([&](int half, int column, float sum) { tile.at[strip_row(half)][column] = sum; }, sums);
    __syncthreads();
    for_each_run<Tiling::kThreads, kPack, 1>(tile, [&](int row, int column) {
      const int count = in_.head_dim - column;
      if (first.row + row >= to.rows || count <= 0) return;
      Pack pack = accumulate ? to.load(first.row + row, first.column + column, count) : Pack{};
      const Pack own = load_pack(&tile.at[row][column]);
#pragma unroll
      for (int i = 0; i < kPack; ++i) pack.at[i] += own.at[i];
      to.store(first.row + row, first.column + column, count, pack);
    });
  }

  const BucketedAttention& in_;
  int kv_head_;
  int first_key_;
  Strip<Tiling::kDim> d_k_, d_v_;
};

// The first tasks are the pieces, and the others the bands that are not cut.
template <class Tiling>
__global__ void __launch_bounds__(Tiling::kThreads)
    key_gradients(unsigned* counter, BucketedAttention in, AttentionSlopes slopes, Bands bands, Matrix d_k,
                  Matrix d_v) {
  const int pieces = static_cast<int>(bands.first_piece[bands.count]);
  int& shared = shared_memory<KeyGradientMemory<Tiling>>().task;
  for (int task = take_task(counter, shared); task < pieces + bands.count; task = take_task(counter, shared)) {
    const bool is_piece = task < pieces;
    const auto holds_task = [&](int band) { return static_cast<int>(bands.first_piece[band + 1]) > task; };
    const int band = is_piece ? first_place(0, bands.count, holds_task) : task - pieces;
    if (!is_piece && bands.pieces_of(band) > 0) continue;

    const Readers all = bands.readers[band];
    const Index piece = is_piece ? task - static_cast<int>(bands.first_piece[band]) : 0;
    const auto cut = [&](Index i) {
      return all.begin + static_cast<int>((all.end - all.begin) * i / max(bands.pieces_of(band), 1));
    };
    BandSums<Tiling> sums(in, band / bands.each, bands.first_key(band));
    const bool is_read = sums.add(slopes, {cut(piece), cut(piece + 1)});
    if (is_piece) {
      sums.write_d_k(bands.partial, {task * Tiling::kRows, 0}, false);
      sums.write_d_v(bands.partial, {task * Tiling::kRows, in.head_dim}, false);
    } else if (is_read) {
      const Cell first{bands.first_key(band), band / bands.each * in.head_dim};
      sums.write_d_k(d_k, first, true);
      sums.write_d_v(d_v, first, true);
    }
  }
}

// One warp for each key of a band.
__global__ void join_pieces(Bands bands, int head_dim, Matrix d_k, Matrix d_v) {
  if (warp_number() >= Index{bands.count} * bands.keys) return;
  const auto band = static_cast<int>(warp_number() / bands.keys);
  const Index row = warp_number() % bands.keys;
  const Index key = bands.first_key(band) + row;
  if (key >= d_k.rows || bands.pieces_of(band) == 0) return;
  const auto add_sum = [&](const Matrix& total, int first_column) {
    for (int column = lane(); column < head_dim; column += kWarpSize) {
      const Index place = Index{band / bands.each} * head_dim + column;
      float sum = total.get(key, place);
#pragma unroll 4
      for (Index piece = bands.first_piece[band]; piece < bands.first_piece[band + 1]; ++piece) {
        sum += *bands.partial.address<float>(piece * bands.keys + row, first_column + column);
      }
      total.set(key, place, sum);
    }
  };
  add_sum(d_k, 0);
  add_sum(d_v, head_dim);
}

template <class Tiling>
void add_key_gradients_with(const BucketedAttention& in, const AttentionSlopes& slopes, const AttentionGradients& out) {
  const auto each = static_cast<int>(ceil_div(in.k.rows, Tiling::kRows));
  const int count = each * in.kv_heads;
  const auto pieces = static_cast<int>(std::min<Index>(Index{count} * (in.members_each / kFewestReaders), kMostPieces));
  const DeviceArray<Readers> readers(count);
  const DeviceArray<unsigned long long> all_readers(1);
  const DeviceArray<unsigned> first_piece(count + 1);
  const DeviceArray<float> partial(Index{pieces} * Tiling::kRows * 2 * in.head_dim);
  const Bands bands{Tiling::kRows,
                    each,
                    count,
                    readers.data(),
                    all_readers.cleared(),
                    first_piece.data(),
                    partial.view(Index{pieces} * Tiling::kRows, Index{2} * in.head_dim)};

  launch(find_readers, a_thread_each(count), in, bands);
  launch(count_pieces, a_thread_each(count + 1), bands);
  exclusive_sum(first_piece.data(), count + 1);
  launch_persistent(key_gradients<Tiling>, blocks_sharing<KeyGradientMemory<Tiling>>(pieces + count, Tiling::kThreads),
                    in, slopes, bands, out.d_k, out.d_v);
  if (pieces > 0) launch(join_pieces, a_warp_each(Index{count} * Tiling::kRows), bands, in.head_dim, out.d_k, out.d_v);
}

}  // namespace

void add_key_gradients(const AttentionInputs& in, const Buckets& buckets, const AttentionSlopes& slopes,
                       const AttentionGradients& out) {
  with_tiling(in, [&](auto tiling) { add_key_gradients_with<decltype(tiling)>(buckets.attention(), slopes, out); });
}

}  // namespace spantrain::kernels::cuda
