#include "kernels/advance_state/advance_state.h"

#include "kernels/profile.h"

namespace spantrain::kernels {

void advance_state(View decays, View from_zero, View state) {
  ensure(decays.rows == 1 && decays.columns > 0 && state.columns % decays.columns == 0,
         "advance_state: {} heads do not divide a state of {}", decays.columns, state.columns);
  for (const View& view : {from_zero, state}) expect_shape(view, 1, state.columns, "advance_state");
  count_bytes({from_zero, state, state});
  SPANTRAIN_DISPATCH(state.device, advance_state, decays, from_zero, state);
}

}  // namespace spantrain::kernels
