// Ranks do not wait for each other's scans. Each first computes the state that its segments would leave if they started
// from zero. From those and the segments' decays, every rank can work out the true state before any segment. The
// backward pass does the same with the state's gradient, from the last segment to the first.
#include "autograd/chunked_scan.h"

#include <array>

#include "kernels/advance_state/advance_state.h"
#include "kernels/elementwise/elementwise.h"

namespace spantrain::ops {
namespace {

Tensor row_of(const Tensor& table, Index row) { return table.slice_rows({row, row + 1}); }

// The scan of one of this rank's segments.
class SegmentScan {
 public:
  SegmentScan(const ScanVariables& in, const kernels::ScanSettings& settings, Range rows)
      : in_(in), settings_(settings), rows_(rows), starts_{0, rows.size()} {
    const Index state_size = in.b.value.columns() / settings.groups;
    states_ = Tensor(kernels::scan_chunk_count(starts_, state_size), in.x.value.columns() * state_size, DType::fp32,
                     in.x.value.device());
  }

  // As the kernels, with `y`, `d_y` and `gradients` for all rows of the pass.
  void forward(const Tensor& carried, const View& y = {}) const {
    kernels::ssd_scan_forward(own_rows(in_.values()), settings(), carried, states_, own_rows(y));
  }
  void backward(const Tensor& d_carried, const View& d_y, const kernels::ScanOperands& gradients = {}) const {
    kernels::ssd_scan_backward(own_rows(in_.values()), settings(), states_, own_rows(d_y),
                               states_.sibling(states_.rows(), states_.columns()), own_rows(gradients), d_carried);
  }

  // How much of each head's state survives the segment: what is left of a state of ones, in a scan without inputs.
  void write_decays(const Tensor& decays) const {
    kernels::ScanOperands in = own_rows(in_.values());
    const Tensor x = Tensor::zeros(rows_.size(), decays.columns(), in.dt.dtype, in.dt.device);
    in.x = x;
    in.b = in.c = x.slice_columns({0, settings_.groups});
    decays.upload(std::vector<float>(decays.columns(), 1));
    kernels::ssd_scan_forward(in, settings(), decays,
                              decays.sibling(kernels::scan_chunk_count(starts_, 1), decays.columns()), {});
  }

 private:
  kernels::ScanSettings settings() const { return {settings_.groups, settings_.step_min, settings_.step_max, starts_}; }
  View own_rows(const View& view) const { return view.empty() ? view : view.slice_rows(rows_); }
  kernels::ScanOperands own_rows(kernels::ScanOperands all) const {
    for (View* view : {&all.x, &all.b, &all.c, &all.dt}) *view = own_rows(*view);
    return all;
  }

  ScanVariables in_;
  kernels::ScanSettings settings_;
  Range rows_;
  std::array<Index, 2> starts_;
  Tensor states_;
};

// The scans of this rank's segments, and their links to the other ranks'.
class GroupScan {
 public:
  GroupScan(const ScanVariables& in, const kernels::ScanSettings& settings, const Segments& segments)
      : summaries_(Segments::of_single_rows(std::ssize(segments.rows), segments.group)) {
    for (const Range rows : segments.own_packed()) scans_.emplace_back(in, settings, rows);
    if (segments.group.size > 1) decays_ = of_all_segments(in.a_log.value, &SegmentScan::write_decays);
  }

  // Both move their first argument past the whole chunk.
  void forward(const Tensor& state, const Tensor& y) const {
    const std::vector<Tensor> own =
        own_states(state, false, [](const SegmentScan& scan, const Tensor& from_zero) { scan.forward(from_zero); });
    for (size_t i = 0; i < scans_.size(); ++i) scans_[i].forward(own[i], y);
  }
  void backward(const Tensor& d_state, const Tensor& d_y, const kernels::ScanOperands& gradients) const {
    const std::vector<Tensor> own = own_states(
        d_state, true, [&](const SegmentScan& scan, const Tensor& from_zero) { scan.backward(from_zero, d_y); });
    for (size_t i = 0; i < scans_.size(); ++i) scans_[i].backward(own[i], d_y, gradients);
  }

 private:
  using Summary = std::function<void(const SegmentScan&, const Tensor& row)>;

  // A row as wide as `like` for each segment of the group. It holds zeros when `write` gets it.
  Tensor of_all_segments(const Tensor& like, const Summary& write) const {
    const Tensor own = Tensor::zeros(std::ssize(scans_), like.columns(), DType::fp32, like.device());
    for (Index i = 0; i < own.rows(); ++i) write(scans_[i], row_of(own, i));
    Tensor all = own.sibling(summaries_.all().end, own.columns());
    gather_segments(summaries_, own, all);
    return all;
  }

  // The state that each of this rank's scans starts from. A rank that is alone gets `state` itself.
  std::vector<Tensor> own_states(const Tensor& state, bool backwards, const Summary& scan_from_zero) const {
    if (summaries_.group.size == 1) return {state};
    const Tensor from_zero = of_all_segments(state, scan_from_zero);
    std::vector<Tensor> own(scans_.size());
    for (Index done = 0; done < from_zero.rows(); ++done) {
      const Index segment = backwards ? from_zero.rows() - 1 - done : done;
      for (Index i = 0; i < std::ssize(own); ++i) {
        if (summaries_.number_of(summaries_.group.rank, i) != segment) continue;
        own[i] = state.sibling(1, state.columns());
        kernels::copy(state, own[i]);
      }
      kernels::advance_state(row_of(decays_, segment), row_of(from_zero, segment), state);
    }
    return own;
  }

  Segments summaries_;
  std::vector<SegmentScan> scans_;
  Tensor decays_;  // [segments, H]
};

}  // namespace

Variable chunked_scan(Tape& tape, const ScanVariables& in, const kernels::ScanSettings& settings,
                      const SequenceChunk& chunk, CarriedState& state) {
  const Tensor& x = in.x.value;
  const Index number = chunk.number;
  // One row of gradient is enough: each chunk's backward pass replaces it with that of the state before the chunk.
  state.reserve(std::ssize(chunk.chunks), chunk.has_backward ? 1 : 0,
                x.columns() * in.b.value.columns() / settings.groups, DType::fp32, x.device());
  state.rows_of_chunk[number] = {{number, number + 1}, {0, 1}};
  const Tensor carried = row_of(state.values, number);
  number == 0 ? kernels::clear(carried) : kernels::copy(row_of(state.values, number - 1), carried);

  const GroupScan scan(in, settings, chunk.segments());
  Variable y = tape.output(x.sibling(x.rows(), x.columns()));
  scan.forward(carried, y.value);
  tape.record([in, scan, d_state = state.gradient, d_y = y.gradient] {
    in.add_gradients([&](const kernels::ScanOperands& gradients) { scan.backward(d_state, d_y->take(), gradients); });
  });
  return y;
}

}  // namespace spantrain::ops
