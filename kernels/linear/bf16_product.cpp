#include "kernels/linear/bf16_product.h"

#include <vector>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/linear/bf16_product.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/pair_tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace spantrain::kernels::HWY_NAMESPACE {
namespace {

constexpr Index kPanelColumns = 64;
// Rows whose sums are rounded and stored while they are still in the first-level cache.
constexpr Index kStoredRows = 48;

// A task sums a block of the result over the whole depth, and packs its own part of the right factor, a slab of depth
// at a time, where it stays in the second-level cache. The block has enough rows to repay that, so no packed copy of a
// weight is kept. A left factor that must be packed too needs more columns for the same reason.
TileShape largest_block(const Bf16Product& product) {
  if (product.left.layout == Depth::down_columns) return {4 * kStoredRows, 4 * kPanelColumns, 256};
  // A product as shallow as an adapter's mostly moves its result, which is quicker in long runs of a row.
  if (product.left.depth() <= kPanelColumns) return {4 * kStoredRows, 4 * kPanelColumns, kPanelColumns};
  return {16 * kStoredRows, kPanelColumns, 2048};
}

bool is_packed(const Bf16Factor& left) { return left.layout == Depth::down_columns || left.depth() % 2 != 0; }

struct ResultBlock {
  const Bf16Product* product;
  Range rows;
  Range columns;
};

std::vector<ResultBlock> cut_into_blocks(std::span<const Bf16Product> products, TileShape most) {
  std::vector<ResultBlock> blocks;
  for (const Bf16Product& product : products) {
    const View& result = product.result;
    const Index height = round_up(ceil_div(result.rows, ceil_div(result.rows, most.rows)), kStoredRows);
    for (Index row = 0; row < result.rows; row += height) {
      for (Index column = 0; column < result.columns; column += most.columns) {
        blocks.push_back({&product,
                          {row, std::min(row + height, result.rows)},
                          {column, std::min(column + most.columns, result.columns)}});
      }
    }
  }
  return blocks;
}

// How the products are cut into tasks, and the memory that a worker needs for one.
struct BlockPlan {
  explicit BlockPlan(std::span<const Bf16Product> products) {
    TileShape most = largest_block(products.front());
    blocks = cut_into_blocks(products, most);
    while (std::ssize(blocks) < Index{4} * (thread_count() - 1) &&
           (most.rows > kStoredRows || most.columns > kPanelColumns)) {
      const View& result = products.front().result;
      const bool narrows = most.rows == kStoredRows || (most.columns > kPanelColumns && result.rows < result.columns);
      (narrows ? most.columns : most.rows) /= 2;
      blocks = cut_into_blocks(products, most);
    }
    bool packs_left = false;
    for (const auto& [product, rows, columns] : blocks) {
      size.rows = std::max(size.rows, round_up(rows.size(), 16));
      size.columns = std::max(size.columns, round_up(columns.size(), 16));
      size.depth = std::max(size.depth, std::min(round_up(product->left.depth(), 2), most.depth));
      packs_left |= is_packed(product->left);
      several_slabs |= product->left.depth() > most.depth;
    }
    // Rows of a wider block lie an odd number of cache lines apart, or a panel would fall into a few cache sets.
    stride = size.columns > kPanelColumns ? size.columns | 16 : size.columns;
    left_stride = packs_left ? size.rows | 16 : 0;
  }

  Index sum_floats() const { return (several_slabs ? size.rows : std::min(size.rows, kStoredRows)) * stride; }
  Index right_floats() const { return size.depth / 2 * stride; }
  Index worker_floats() const { return sum_floats() + right_floats() + size.depth / 2 * left_stride; }

  std::vector<ResultBlock> blocks;
  TileShape size{0, 0, 0};
  bool several_slabs = false;
  Index stride;
  Index left_stride;
};

void pack_factor(const Bf16Factor& factor, Range lines, Range slab, Rows<Bf16> packed) {
  const Rows<const Bf16> from = bf16_rows(factor.matrix);
  if (factor.layout == Depth::down_columns)
    return pack_pairs(slab.size(), lines.size(), from.from(slab.begin, lines.begin), packed);
  pack_transposed_pairs(slab.size(), lines.size(), from.from(lines.begin, slab.begin), packed);
}

// `result` starts at the block's first row and column.
template <class T>
void multiply_block(Bf16Path path, const BlockPlan& plan, const ResultBlock& block, float* memory, Rows<T> result) {
  const Bf16Factor& left = block.product->left;
  const Index width = block.columns.size();
  const Rows<float> all_sums{memory, plan.stride};
  const Rows<Bf16> packed_right = room_for_pairs({memory + plan.sum_floats(), plan.stride});
  const Rows<Bf16> packed_left = room_for_pairs({memory + plan.sum_floats() + plan.right_floats(), plan.left_stride});
  for (Index step = 0; step < left.depth(); step += plan.size.depth) {
    const Range slab{step, std::min(step + plan.size.depth, left.depth())};
    const bool last = slab.end == left.depth();
    pack_factor(block.product->right, block.columns, slab, packed_right);
    if (is_packed(left)) pack_factor(left, block.rows, slab, packed_left);
    for (Index row = 0; row < block.rows.size(); row += kStoredRows) {
      const Index height = std::min(kStoredRows, block.rows.size() - row);
      const Rows<float> sums = all_sums.from(plan.several_slabs ? row : 0);
      const PairFactor a = is_packed(left)
                               ? pairs_down_columns(packed_left.from(0, 2 * row))
                               : pairs_along_rows(bf16_rows(left.matrix).from(block.rows.begin + row, step));
      pair_product(path, {height, width, slab.size()}, a, packed_right, sums, step > 0,
                   upcoming_rows(result.from(row), last ? height : 0, width));
      if (last) store_sums(sums, height, width, result.from(row), block.product->accumulate);
    }
  }
}

}  // namespace

void multiply_blocks(Bf16Path path, std::span<const Bf16Product> products) {
  const BlockPlan plan(products);
  const Device device = products.front().result.device;
  const Buffer counted = dry_run_scratch(device, thread_count() * plan.worker_floats());
  if (device == Device::meta) return;
  const Scratch<> memory(thread_count(), plan.worker_floats());
  parallel_for(std::ssize(plan.blocks), [&](Index task, int worker) HWY_ATTR {
    const ResultBlock& block = plan.blocks[task];
    with_rows(block.product->result, [&](auto result) HWY_ATTR {
      multiply_block(path, plan, block, memory[worker], result.from(block.rows.begin, block.columns.begin));
    });
  });
}

}  // namespace spantrain::kernels::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace spantrain::kernels {

HWY_EXPORT(multiply_blocks);

void multiply_on_tiles(Bf16Path path, std::span<const Bf16Product> products) {
  if (!products.empty()) HWY_DYNAMIC_DISPATCH(multiply_blocks)(path, products);
}

void multiply_bf16(Bf16Path path, std::span<const Bf16Product> products) {
  if (!uses_onednn(path)) return multiply_on_tiles(path, products);
  for (const Bf16Product& product : products) multiply_on_onednn(product);
}

}  // namespace spantrain::kernels
#endif
