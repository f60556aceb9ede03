#include "kernels/ssd_scan/ssd_scan.h"

#include "kernels/profile.h"

namespace spantrain::kernels {
namespace {

void check_shapes(const ScanOperands& in, const ScanSettings& settings, const View& states, const View& y) {
  const Index heads = in.dt.columns;
  ensure(heads > 0 && settings.groups > 0 && heads % settings.groups == 0 && y.columns % heads == 0 &&
             in.b.columns % settings.groups == 0,
         "ssd_scan: {} heads in {} groups do not divide x and b", heads, settings.groups);
  const Index state_size = in.b.columns / settings.groups;
  expect_shape(in.x, y.rows, y.columns, "ssd_scan: x");
  for (const View& view : {in.b, in.c}) expect_shape(view, y.rows, in.b.columns, "ssd_scan: b and c");
  expect_shape(in.dt, y.rows, heads, "ssd_scan: dt");
  for (const View& view : {in.dt_bias, in.a_log, in.d}) expect_shape(view, 1, heads, "ssd_scan: parameter");
  expect_shape(states, scan_chunk_count(settings.starts, state_size), y.columns * state_size, "ssd_scan: states");
}

void check_carried(const ScanSettings& settings, const View& states, const View& carried) {
  ensure(carried.empty() || (settings.starts.size() == 2 && carried.size() == states.columns),
         "ssd_scan: a carried state is one row of states, for one sequence");
}

// Forward: each head writes and reads its state, and mixes the tokens of half a chunk, as each group compares them.
double scan_flops(const ScanOperands& in, const ScanSettings& settings) {
  const Index state_size = in.b.columns / settings.groups;
  const Index a_token = 4 * state_size * in.x.columns + scan_chunk_length(state_size) * (in.x.columns + in.b.columns);
  return static_cast<double>(in.x.rows) * static_cast<double>(a_token);
}

// Of only writing the states.
double state_flops(const ScanOperands& in, const ScanSettings& settings) {
  const Index a_token = 2 * in.b.columns / settings.groups * in.x.columns;
  return static_cast<double>(in.x.rows) * static_cast<double>(a_token);
}

}  // namespace

void ssd_scan_forward(const ScanOperands& in, const ScanSettings& settings, View carried, View states, View y) {
  check_shapes(in, settings, states, y.empty() ? in.x : y);
  check_carried(settings, states, carried);
  count_flops(y.empty() ? state_flops(in, settings) : scan_flops(in, settings));
  SPANTRAIN_DISPATCH(in.x.device, ssd_scan_forward, in, settings, carried, states, y);
}

void ssd_scan_backward(const ScanOperands& in, const ScanSettings& settings, View states, View d_y, View d_states,
                       const ScanOperands& gradients, View d_carried) {
  check_shapes(in, settings, states, d_y);
  check_shapes(gradients.x.empty() ? in : gradients, settings, d_states, d_y);
  check_carried(settings, states, d_carried);
  count_flops(gradients.x.empty() ? state_flops(in, settings) : 2 * scan_flops(in, settings));
  SPANTRAIN_DISPATCH(d_y.device, ssd_scan_backward, in, settings, states, d_y, d_states, gradients, d_carried);
}

}  // namespace spantrain::kernels
