#include "kernels/linear/linear.h"

#include <oneapi/dnnl/dnnl.h>

#include <array>
#include <vector>

#include "kernels/linear/bf16_product.h"
#include "kernels/linear/few_rows.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/linear/cpu.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {

// oneDNN repacks both factors on every call, which a weight that stays in a core's cache does not repay.
constexpr Index kNarrowWeight = Index{48} << 10;
constexpr Index kRowBlock = 48;
constexpr Index kRowsSummedTogether = 768;

bool is_narrow(LinearGroups groups) { return groups.front().weight.size() <= kNarrowWeight; }

void library_product(char layout_a, const View& a, char layout_b, const View& b, const View& c, bool accumulate) {
  if (a.empty()) return;
  flush_denormals();
  const dnnl_status_t status =
      dnnl_sgemm(layout_a, layout_b, c.rows, c.columns, layout_a == 'N' ? a.columns : a.rows, 1, a.as<float>().data,
                 a.stride, b.as<float>().data, b.stride, accumulate ? 1 : 0, c.as<float>().data, c.stride);
  ensure(status == dnnl_success, "oneDNN failed on a product of [{}, {}] and [{}, {}] with status {}", a.rows,
         a.columns, b.rows, b.columns, static_cast<int>(status));
}

Upcoming block_after(Index row, Index rows, Rows<const float> a, Rows<const float> b) {
  const Index next = std::min(row + kRowBlock, rows);
  const Index count = std::min(kRowBlock, rows - next);
  return {stretch(a.from(next), count), stretch(b.from(next), count)};
}

// Some rows of one group: a task.
struct RowTask {
  Index group;
  Range rows;
};

// Cuts the groups, in proportion to their rows, into tasks of whole blocks and not much less than `grain` rows.
std::vector<RowTask> cut_into_row_tasks(LinearGroups groups, Index grain) {
  Index all_rows = 0;
  for (const LinearGroup& group : groups) all_rows += group.rows.size();
  const Index parts = Partition(all_rows, grain).size();
  std::vector<RowTask> row_tasks;
  for (Index group = 0; group < std::ssize(groups); ++group) {
    const Range rows = groups[group].rows;
    const Index blocks = ceil_div(rows.size(), kRowBlock);
    const Index count = std::min(ceil_div(rows.size() * parts, all_rows), blocks);
    const auto cut = [&](Index i) { return std::min(rows.begin + blocks * i / count * kRowBlock, rows.end); };
    for (Index i = 0; i < count; ++i) row_tasks.push_back({group, {cut(i), cut(i + 1)}});
  }
  return row_tasks;
}

// c = a factor_of(group), a block of rows at a time.
template <class FactorOf>
void narrow_product(const View& a, LinearGroups groups, const FactorOf& factor_of, const View& c, bool accumulate) {
  const auto left = a.as<float>();
  const auto out = c.as<float>();
  const std::vector<RowTask> row_tasks = cut_into_row_tasks(groups, kRowBlock);
  parallel_for(std::ssize(row_tasks), [&](Index task, int) {
    const Range rows = row_tasks[task].rows;
    for (Index row = rows.begin; row < rows.end; row += kRowBlock) {
      tile_product({std::min(kRowBlock, rows.end - row), c.columns, a.columns}, as_is(left.from(row)),
                   factor_of(row_tasks[task].group), out.from(row), accumulate, block_after(row, c.rows, left, out));
    }
  });
}

void product_forward(View x, LinearGroups groups, View y, bool accumulate) {
  if (!is_narrow(groups)) {
    for (const auto& [rows, weight] : groups)
      library_product('N', x.slice_rows(rows), 'T', weight, y.slice_rows(rows), accumulate);
    return;
  }
  const Scratch<> turned(std::ssize(groups) * x.columns, y.columns);
  const auto turned_weight = [&](Index group) { return turned.rows().from(group * x.columns); };
  parallel_for(std::ssize(groups), [&](Index group, int) {
    if (!groups[group].rows.empty())
      transpose(y.columns, x.columns, groups[group].weight.as<float>(), turned_weight(group));
  });
  narrow_product(x, groups, turned_weight, y, accumulate);
}

void product_backward_input(View d_y, LinearGroups groups, View d_x, bool accumulate) {
  if (!is_narrow(groups)) {
    for (const auto& [rows, weight] : groups)
      library_product('N', d_y.slice_rows(rows), 'N', weight, d_x.slice_rows(rows), accumulate);
    return;
  }
  narrow_product(
      d_y, groups, [&](Index group) { return groups[group].weight.as<float>(); }, d_x, accumulate);
}

// Each row task has a sum of its own. If they are too few for the threads, each is also cut into bands of the weight's
// rows.
void product_backward_weight(View d_y, View x, LinearGroups groups) {
  if (!is_narrow(groups)) {
    for (const auto& [rows, d_weight] : groups)
      library_product('T', d_y.slice_rows(rows), 'N', x.slice_rows(rows), d_weight, true);
    return;
  }
  constexpr Index kBandRows = 24;
  const auto left = d_y.as<float>();
  const auto right = x.as<float>();
  const Index height = d_y.columns;
  const std::vector<RowTask> row_tasks = cut_into_row_tasks(groups, kRowsSummedTogether);
  const Index band = round_up(ceil_div(height, ceil_div(Index{2} * thread_count(), std::ssize(row_tasks))), kBandRows);
  const Index bands = ceil_div(height, band);
  const Scratch<> partial(std::ssize(row_tasks) * height, x.columns);
  parallel_for(std::ssize(row_tasks) * bands, [&](Index task, int) {
    const Range rows = row_tasks[task / bands].rows;
    const Index top = task % bands * band;
    for (Index row = rows.begin; row < rows.end; row += kRowBlock) {
      tile_product({std::min(band, height - top), x.columns, std::min(kRowBlock, rows.end - row)},
                   transposed(left.from(row, top)), right.from(row), partial.rows().from(task / bands * height + top),
                   row > rows.begin, block_after(row, x.rows, left, right));
    }
  });
  parallel_rows(height, std::ssize(row_tasks) * x.columns, [&](Index row) HWY_ATTR {
    for (Index i = 0; i < std::ssize(row_tasks); ++i) {
      add_scaled(1, partial[i * height + row], groups[row_tasks[i].group].weight.as<float>()[row], x.columns);
    }
  });
}

// In floats, for either pass.
Index product_scratch(LinearGroups groups, bool of_weights) {
  if (!is_narrow(groups)) return 0;
  const size_t copies = of_weights ? cut_into_row_tasks(groups, kRowsSummedTogether).size() : groups.size();
  return static_cast<Index>(copies) * groups.front().weight.size();
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels::cpu {

HWY_EXPORT(product_forward);
HWY_EXPORT(product_backward_input);
HWY_EXPORT(product_backward_weight);

namespace {

// Calls body(rows) for the whole of an fp32 weight. A bf16 one is widened in panels: it may be a vocabulary's.
template <class Body>
void for_each_panel(const View& weight, const Body& body) {
  const Index height =
      weight.dtype == DType::fp32 ? weight.rows : std::max<Index>((Index{4} << 20) / weight.columns, 256);
  for (Index row = 0; row < weight.rows; row += height) body(Range{row, std::min(row + height, weight.rows)});
}

std::array<LinearGroup, 1> one_group(Index rows, const View& weight) { return {{{{0, rows}, weight}}}; }

// Otherwise the groups go one by one, so that only one's operands are widened at a time.
bool is_all_fp32(const View& a, LinearGroups groups, const View& b) {
  return a.dtype == DType::fp32 && b.dtype == DType::fp32 && groups.front().weight.dtype == DType::fp32;
}

void multiply_forward(const View& x, LinearGroups groups, const View& y, bool accumulate) {
  const Buffer counted = dry_run_scratch(x.device, HWY_STATIC_DISPATCH(product_scratch)(groups, false));
  SPANTRAIN_VECTORISED(x.device, product_forward, x, groups, y, accumulate);
}

void multiply_for_weights(const View& d_y, const View& x, LinearGroups d_groups) {
  const Buffer counted = dry_run_scratch(x.device, HWY_STATIC_DISPATCH(product_scratch)(d_groups, true));
  SPANTRAIN_VECTORISED(x.device, product_backward_weight, d_y, x, d_groups);
}

bool multiplies_in_bf16(const View& a, const View& b) {
  return a.dtype == DType::bf16 && b.dtype == DType::bf16 && !a.empty() && !b.empty() &&
         bf16_path() != Bf16Path::widened;
}

Bf16Product input_product(const View& d_y, const View& weight, const View& d_x, bool accumulate) {
  return {{d_y, Depth::along_rows}, {weight, Depth::down_columns}, d_x, accumulate};
}

Bf16Product weight_product(const View& d_y, const View& x, const View& d_weight) {
  return {{d_y, Depth::down_columns}, {x, Depth::down_columns}, d_weight, true};
}

// Multiplies product_of(rows, weight) for every group that has rows.
template <class ProductOf>
void multiply_groups_in_bf16(LinearGroups groups, const ProductOf& product_of) {
  std::vector<Bf16Product> products;
  for (const auto& [rows, weight] : groups) {
    if (!rows.empty()) products.push_back(product_of(rows, weight));
  }
  multiply_bf16(bf16_path(), products);
}

void multiply_widened(const View& x, const View& weight, const View& y, bool accumulate) {
  const Widened input = reading(x);
  for_each_panel(weight, [&](Range rows) {
    multiply_forward(input, one_group(x.rows, reading(weight.slice_rows(rows))),
                     writing(y.slice_columns(rows), accumulate), accumulate);
  });
}

void multiply_many_rows(const View& x, LinearGroups groups, const View& y, bool accumulate) {
  if (multiplies_in_bf16(x, groups.front().weight)) {
    return multiply_groups_in_bf16(groups, [&](Range rows, const View& weight) {
      return Bf16Product{
          {x.slice_rows(rows), Depth::along_rows}, {weight, Depth::along_rows}, y.slice_rows(rows), accumulate};
    });
  }
  if (is_all_fp32(x, groups, y)) return multiply_forward(x, groups, y, accumulate);
  for (const auto& [rows, weight] : groups)
    multiply_widened(x.slice_rows(rows), weight, y.slice_rows(rows), accumulate);
}

// A narrow fp32 weight stays in cache, and its product is summed alike for any number of rows.
bool has_few_rows(const View& x, const LinearGroup& group) {
  const bool narrow = x.dtype == DType::fp32 && HWY_STATIC_DISPATCH(is_narrow)({&group, 1});
  return group.rows.size() <= kFewRows && x.dtype == group.weight.dtype && !group.weight.empty() && !narrow;
}

}  // namespace

void linear_forward(View x, View weight, View y, bool accumulate) {
  cpu::grouped_linear_forward(x, one_group(x.rows, weight), y, accumulate);
}

void linear_backward_input(View d_y, View weight, View d_x, bool accumulate) {
  if (multiplies_in_bf16(d_y, weight)) return multiply_bf16(bf16_path(), input_product(d_y, weight, d_x, accumulate));
  const Widened sum = writing(d_x, accumulate);
  for_each_panel(weight, [&](Range rows) {
    SPANTRAIN_VECTORISED(d_y.device, product_backward_input, reading(d_y.slice_columns(rows)),
                         one_group(d_y.rows, reading(weight.slice_rows(rows))), sum, accumulate || rows.begin > 0);
  });
}

void linear_backward_weight(View d_y, View x, View d_weight) {
  if (multiplies_in_bf16(d_y, x)) return multiply_bf16(bf16_path(), weight_product(d_y, x, d_weight));
  multiply_for_weights(reading(d_y), reading(x), one_group(x.rows, d_weight));
}

void grouped_linear_forward(View x, LinearGroups groups, View y, bool accumulate) {
  std::vector<LinearGroup> few;
  std::vector<LinearGroup> many;
  for (const LinearGroup& group : groups) {
    if (!group.rows.empty()) (has_few_rows(x, group) ? few : many).push_back(group);
  }
  if (!few.empty()) multiply_few_rows(x, few, y, accumulate);
  if (!many.empty()) multiply_many_rows(x, many, y, accumulate);
}

void grouped_linear_backward_input(View d_y, LinearGroups groups, View d_x, bool accumulate) {
  if (multiplies_in_bf16(d_y, groups.front().weight)) {
    return multiply_groups_in_bf16(groups, [&](Range rows, const View& weight) {
      return input_product(d_y.slice_rows(rows), weight, d_x.slice_rows(rows), accumulate);
    });
  }
  if (is_all_fp32(d_y, groups, d_x))
    return SPANTRAIN_VECTORISED(d_y.device, product_backward_input, d_y, groups, d_x, accumulate);
  for (const auto& [rows, weight] : groups) {
    if (!rows.empty()) linear_backward_input(d_y.slice_rows(rows), weight, d_x.slice_rows(rows), accumulate);
  }
}

void grouped_linear_backward_weight(View d_y, View x, LinearGroups d_groups) {
  if (multiplies_in_bf16(d_y, x)) {
    return multiply_groups_in_bf16(d_groups, [&](Range rows, const View& d_weight) {
      return weight_product(d_y.slice_rows(rows), x.slice_rows(rows), d_weight);
    });
  }
  if (is_all_fp32(d_y, d_groups, x)) return multiply_for_weights(d_y, x, d_groups);
  for (const auto& [rows, d_weight] : d_groups) {
    if (!rows.empty()) linear_backward_weight(d_y.slice_rows(rows), x.slice_rows(rows), d_weight);
  }
}

}  // namespace spantrain::kernels::cpu
#endif
