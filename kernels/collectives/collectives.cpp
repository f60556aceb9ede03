#include "kernels/collectives/collectives.h"

#include "kernels/collectives/transport.h"
#include "kernels/collectives/world.h"

namespace spantrain::kernels {
namespace {

void require_nccl() {
  require(start_on_cuda != nullptr,
          "this build has no NCCL, so it runs on one GPU only; install NCCL's headers and build again");
}

Pending start_collective(Collective collective, View whole) {
  if (whole.device == Device::meta || whole.empty() || world().size == 1) return {};
  ensure(whole.rows == 1 && whole.columns % world().size == 0, "cannot divide [{}, {}] among {} ranks", whole.rows,
         whole.columns, world().size);
  ensure(collective == Collective::all_gather || whole.dtype == DType::fp32, "ranks add fp32, not {}",
         name_of(whole.dtype));
  if (whole.device == Device::cpu) return start_on_cpu(collective, whole);
  require_nccl();
  return start_on_cuda(collective, whole);
}

}  // namespace

Pending all_gather(View whole) { return start_collective(Collective::all_gather, whole); }

Pending reduce_scatter(View whole) { return start_collective(Collective::reduce_scatter, whole); }

Pending all_reduce(View whole) { return start_collective(Collective::all_reduce, whole); }

Pending send_and_receive(const ProcessGroup& group, std::vector<Exchange> exchanges) {
  if (exchanges.empty() || exchanges.front().sent.device == Device::meta) return {};
  const int first = world().rank - group.rank;
  ensure(first >= 0 && first + group.size <= world().size, "a group of {} does not lie among {} ranks", group.size,
         world().size);
  for (Exchange& exchange : exchanges) {
    ensure(exchange.sent.contiguous() && exchange.received.contiguous(), "ranks exchange only packed views");
    exchange.to += first;
    exchange.from += first;
  }
  if (exchanges.front().sent.device == Device::cpu) return exchange_on_cpu(exchanges);
  require_nccl();
  return exchange_on_cuda(exchanges);
}

}  // namespace spantrain::kernels
