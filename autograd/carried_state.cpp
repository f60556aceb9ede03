#include "autograd/carried_state.h"

namespace spantrain::inline autograd {

void CarriedState::reserve(Index rows, Index gradient_rows, Index columns, DType dtype, Device device) {
  if (!values.defined()) values = Tensor(rows, columns, dtype, device, Purpose::cache);
  if (!gradient.defined() && gradient_rows > 0)
    gradient = Tensor::zeros(gradient_rows, columns, DType::fp32, device, Purpose::cache);
}

}  // namespace spantrain::inline autograd

namespace spantrain::ops {

Variable with_earlier_rows(Tape& tape, const Variable& fresh, DType dtype, const SequenceChunk& chunk,
                           CarriedState& state) {
  const Segments& segments = chunk.segments();
  const Index length = chunk.sequence_length();
  state.reserve(length, chunk.has_backward || tape.recording() ? length : 0, fresh.value.columns(), dtype,
                fresh.value.device());
  // A chunk that is computed again finds its rows in place.
  if (state.rows_of_chunk.try_emplace(chunk.number, CarriedState::ChunkRows{segments.all(), segments.all()}).second)
    gather_segments(segments, fresh.value, state.values);

  const Range so_far{0, segments.all().end};
  tape.record([segments, gradient = state.gradient, d_fresh = fresh.gradient] {
    add_segments(segments, gradient, d_fresh->sum());
  });
  return {state.values.slice_rows(so_far),
          tape.recording() ? Gradient::into(state.gradient.slice_rows(so_far)) : nullptr};
}

Tensor carried_table(const Tensor& like, const SequenceChunk& chunk, CarriedState& state) {
  state.reserve(chunk.sequence_length(), 0, like.columns(), like.dtype(), like.device());
  const Range so_far{0, like.rows()};
  state.rows_of_chunk[chunk.number] = {so_far, {}};
  return state.values.slice_rows(so_far);
}

}  // namespace spantrain::ops
