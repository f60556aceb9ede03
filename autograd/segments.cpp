#include "autograd/segments.h"

#include <algorithm>

#include "kernels/elementwise/elementwise.h"

namespace spantrain::inline autograd {
namespace {

Tensor segment_of(const Tensor& table, const Segments& segments, int rank, Index i) {
  return table.slice_rows(segments.rows[segments.number_of(rank, i)]);
}

}  // namespace

Segments Segments::of_single_rows(Index count, const kernels::ProcessGroup& group) {
  Segments segments{{}, group};
  for (Index row = 0; row < count; ++row) segments.rows.push_back({row, row + 1});
  return segments;
}

std::vector<Range> Segments::own() const {
  std::vector<Range> found;
  for (Index i = 0; i < per_rank(); ++i) found.push_back(rows[number_of(group.rank, i)]);
  return found;
}

std::vector<Range> Segments::own_packed() const {
  std::vector<Range> packed = own();
  Range last;
  for (Range& segment : packed) segment = last = {last.end, last.end + segment.size()};
  return packed;
}

void gather_segments(const Segments& segments, const Tensor& own, const Tensor& table) {
  const kernels::ProcessGroup& group = segments.group;
  std::vector<kernels::Exchange> exchanges;
  for (Index i = 0; i < segments.per_rank(); ++i) {
    const Tensor sent = segment_of(table, segments, group.rank, i);
    kernels::copy(own.slice_rows(segments.own_packed()[i]), sent);
    for (int distance = 1; distance < group.size; ++distance) {
      const int from = group.before(distance);
      exchanges.push_back({sent, group.after(distance), segment_of(table, segments, from, i), from});
    }
  }
  kernels::send_and_receive(group, std::move(exchanges)).wait();
}

void add_segments(const Segments& segments, const Tensor& table, const Tensor& own) {
  const kernels::ProcessGroup& group = segments.group;
  for (Index i = 0; i < segments.per_rank(); ++i) {
    const Tensor sum = segment_of(table, segments, group.rank, i);
    std::vector<Tensor> terms;
    std::vector<kernels::Exchange> exchanges;
    for (int distance = 1; distance < group.size; ++distance) {
      const int to = group.after(distance);
      terms.push_back(sum.sibling(sum.rows(), sum.columns()));
      exchanges.push_back({segment_of(table, segments, to, i), to, terms.back(), group.before(distance)});
    }
    kernels::send_and_receive(group, std::move(exchanges)).wait();
    for (const Tensor& term : terms) kernels::add(sum, term, sum);
    const Tensor target = own.slice_rows(segments.own_packed()[i]);
    kernels::add(target, sum, target);
  }
}

void sum_over_group(std::span<Index> counts, const kernels::ProcessGroup& group, Device device) {
  if (group.size == 1 || counts.empty()) return;
  const Tensor table(group.size, std::ssize(counts), DType::int64, device);
  gather_segments(Segments::of_single_rows(group.size, group), Tensor::of_indices(counts, table.columns(), device),
                  table);
  const std::vector<Index> all = table.download_indices();
  std::ranges::fill(counts, 0);
  for (size_t i = 0; i < all.size(); ++i) counts[i % counts.size()] += all[i];
}

}  // namespace spantrain::inline autograd
