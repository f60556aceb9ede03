#include "kernels/linear/linear.h"

#include "kernels/elementwise/elementwise.h"
#include "kernels/profile.h"

namespace spantrain::kernels {
namespace {

// Whether there is anything to compute.
bool check_product(const View& x, const View& weight, const View& y) {
  expect_shape(x, y.rows, weight.columns, "linear: x");
  expect_shape(y, x.rows, weight.rows, "linear: y");
  count_flops(2 * static_cast<double>(x.rows) * static_cast<double>(weight.size()));
  return x.rows > 0;
}

bool check_groups(const View& x, LinearGroups groups, const View& y) {
  expect_shape(y, x.rows, y.columns, "grouped linear: y");
  Index covered = 0;
  bool any = false;
  for (const auto& [rows, weight] : groups) {
    ensure(rows.begin >= covered && weight.dtype == groups.front().weight.dtype,
           "grouped linear: the groups must rise, and have weights of one type");
    any |= check_product(x.slice_rows(rows), weight, y.slice_rows(rows));
    covered = rows.end;
  }
  return any;
}

// The back ends may leave anything in the rows of no group, unless they accumulate.
void clear_other_rows(LinearGroups groups, const View& result) {
  Index covered = 0;
  for (const LinearGroup& group : groups) {
    if (covered < group.rows.begin) clear(result.slice_rows({covered, group.rows.begin}));
    covered = group.rows.end;
  }
  if (covered < result.rows) clear(result.slice_rows({covered, result.rows}));
}

}  // namespace

void linear_forward(View x, View weight, View y, bool accumulate) {
  if (check_product(x, weight, y)) SPANTRAIN_DISPATCH(x.device, linear_forward, x, weight, y, accumulate);
}

void linear_backward_input(View d_y, View weight, View d_x, bool accumulate) {
  if (check_product(d_x, weight, d_y))
    SPANTRAIN_DISPATCH(d_y.device, linear_backward_input, d_y, weight, d_x, accumulate);
}

void linear_backward_weight(View d_y, View x, View d_weight) {
  if (check_product(x, d_weight, d_y)) SPANTRAIN_DISPATCH(d_y.device, linear_backward_weight, d_y, x, d_weight);
}

void grouped_linear_forward(View x, LinearGroups groups, View y, bool accumulate) {
  if (check_groups(x, groups, y)) SPANTRAIN_DISPATCH(x.device, grouped_linear_forward, x, groups, y, accumulate);
  if (!accumulate) clear_other_rows(groups, y);
}

void grouped_linear_backward_input(View d_y, LinearGroups groups, View d_x, bool accumulate) {
  if (check_groups(d_x, groups, d_y))
    SPANTRAIN_DISPATCH(d_y.device, grouped_linear_backward_input, d_y, groups, d_x, accumulate);
  if (!accumulate) clear_other_rows(groups, d_x);
}

void grouped_linear_backward_weight(View d_y, View x, LinearGroups d_groups) {
  if (check_groups(x, d_groups, d_y)) SPANTRAIN_DISPATCH(d_y.device, grouped_linear_backward_weight, d_y, x, d_groups);
}

}  // namespace spantrain::kernels
