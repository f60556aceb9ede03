#include "autograd/chunked_conv.h"

#include <algorithm>
#include <memory>

#include "autograd/mamba_ops.h"
#include "kernels/elementwise/elementwise.h"

namespace spantrain::ops {
namespace {

struct RowsOf {
  Variable source;
  Range rows;
};

// torch.cat, of slices of rows.
Variable joined_rows(Tape& tape, const std::vector<RowsOf>& parts) {
  Index count = 0;
  for (const RowsOf& part : parts) count += part.rows.size();
  const Tensor& first = parts.front().source.value;
  Variable joined = tape.output(first.sibling(count, first.columns()));
  Range place;
  for (const RowsOf& part : parts) {
    place = {place.end, place.end + part.rows.size()};
    kernels::copy(part.source.value.slice_rows(part.rows), joined.value.slice_rows(place));
    tape.record([place, rows = part.rows, d_source = part.source.gradient, d_joined = joined.gradient] {
      const Tensor target = d_source->sum().slice_rows(rows);
      kernels::add(target, d_joined->sum().slice_rows(place), target);
    });
  }
  return joined;
}

// The last `most` rows of every segment, or all of a shorter one, laid end to end. So the `most` rows before a
// segment's tail are those before the segment itself.
std::vector<Segments> tails_of(std::span<const Segments> chunks, Index most) {
  std::vector<Segments> tails(chunks.begin(), chunks.end());
  Range last;
  for (Segments& segments : tails) {
    for (Range& rows : segments.rows) rows = last = {last.end, last.end + std::min(rows.size(), most)};
  }
  return tails;
}

}  // namespace

// Each segment is convolved as a sequence of its own, which starts with its history. The history's outputs are dropped.
Variable chunked_conv(Tape& tape, const Variable& x, const Variable& weight, const Variable& bias,
                      const SequenceChunk& chunk, CarriedState& state) {
  const Index history_rows = weight.value.columns() - 1;
  const auto starts = std::make_shared<std::vector<Index>>(1, 0);
  tape.record([starts] {});  // they must outlive the convolution's backward pass
  if (history_rows == 0) {
    starts->push_back(x.value.rows());
    return causal_conv(tape, x, weight, bias, *starts, {});
  }

  const std::vector<Segments> tails = tails_of(chunk.chunks, history_rows);
  const std::vector<Range> own_tails = tails[chunk.number].own();
  const std::vector<Range> own = chunk.segments().own_packed();
  std::vector<RowsOf> parts;
  for (size_t i = 0; i < own.size(); ++i) parts.push_back({x, {own[i].end - own_tails[i].size(), own[i].end}});
  const Variable earlier = with_earlier_rows(tape, joined_rows(tape, parts), x.value.dtype(),
                                             {tails, chunk.number, chunk.has_backward}, state);

  parts.clear();
  for (size_t i = 0; i < own.size(); ++i) {
    const Range history{std::max<Index>(own_tails[i].begin - history_rows, 0), own_tails[i].begin};
    if (!history.empty()) parts.push_back({earlier, history});
    parts.push_back({x, own[i]});
    starts->push_back(starts->back() + history.size() + own[i].size());
  }
  const Variable y = causal_conv(tape, joined_rows(tape, parts), weight, bias, *starts, {});

  parts.clear();
  for (size_t i = 0; i < own.size(); ++i) parts.push_back({y, {(*starts)[i + 1] - own[i].size(), (*starts)[i + 1]}});
  return joined_rows(tape, parts);
}

}  // namespace spantrain::ops
