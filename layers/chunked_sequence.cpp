#include "layers/chunked_sequence.h"

#include <utility>

#include "kernels/adamw/adamw.h"

namespace spantrain::inline layers {

ChunkedSequence::ChunkedSequence(std::vector<Segments> chunks, const ModelConfig& config, Device device,
                                 const StepOptions& options, bool training)
    : chunks_(std::move(chunks)),
      chunk_{chunks_, 0, training && !options.router_only},
      device_(device),
      states_(config.layers.size()) {
  const Index expert_layers = config.count(MixerKind::experts);
  if (chunk_.has_backward && options.balance_scale != 0 && expert_layers > 0)
    balance_ = BalanceCounts{std::vector<Index>(expert_layers * config.moe.experts)};
  if (options.split.offload && imitated(device) == Device::cuda) offload_.emplace(config, states_, chunk_);
}

void ChunkedSequence::start_backward() {
  if (balance_ && !std::exchange(balance_->complete, true))
    sum_over_group(balance_->counts, chunk_.segments().group, device_);
}

bool ChunkedSequence::has_gradient() const {
  if (device_ == Device::meta) return false;
  if (offload_) wait_for(device_);
  const Tensor squares = Tensor::zeros(1, 1, DType::fp32, offload_ ? Device::cpu : device_);
  for (const MixerState& layer : states_) {
    for (const auto& [name, state] : layer.carried) {
      if (!state.gradient.defined()) continue;
      const View all = offload_ ? offload_->gradient_on_host(state) : state.gradient.view();
      const View own = all.slice_rows(state.rows_of_chunk.at(chunk_.number).gradient);
      kernels::add_sum_of_squares(own.reshaped(1, own.size()), squares);
    }
  }
  Index ranks_with_gradient[] = {squares.download().front() != 0 ? 1 : 0};
  sum_over_group(ranks_with_gradient, chunk_.segments().group, device_);
  return ranks_with_gradient[0] > 0;
}

}  // namespace spantrain::inline layers
