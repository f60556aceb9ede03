#include "kernels/collectives/collectives.h"

#include "kernels/collectives/transport.h"
#include "kernels/collectives/world.h"

namespace spantrain::kernels {
namespace {

Pending start_collective(Collective collective, View whole) {
  if (whole.device == Device::meta || whole.empty() || world().size == 1) return {};
  ensure(whole.rows == 1 && whole.columns % world().size == 0, "cannot divide [{}, {}] among {} ranks", whole.rows,
         whole.columns, world().size);
  ensure(collective == Collective::all_gather || whole.dtype == DType::fp32, "ranks add fp32, not {}",
         name_of(whole.dtype));
  if (whole.device == Device::cpu) return start_on_cpu(collective, whole);
  require(start_on_cuda != nullptr,
          "this build has no NCCL, so it runs on one GPU only; install NCCL's headers and build again");
  return start_on_cuda(collective, whole);
}

}  // namespace

Pending all_gather(View whole) { return start_collective(Collective::all_gather, whole); }

Pending reduce_scatter(View whole) { return start_collective(Collective::reduce_scatter, whole); }

Pending all_reduce(View whole) { return start_collective(Collective::all_reduce, whole); }

}  // namespace spantrain::kernels
