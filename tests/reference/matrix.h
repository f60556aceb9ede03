// What the double-precision references of the kernels take and give, and how to get their gradients:
//
//   Derivatives derivatives;
//   const Matrix x = derivatives.variables(values);
//   derivatives.backpropagate(squared_relu(x), d_y);
//   const Matrix d_x = derivatives.of(x);
#pragma once

#include <span>
#include <vector>

#include "core/index.h"
#include "tests/reference/real.h"

namespace spantrain::reference {

// Marks a result that a kernel's contract leaves open.
constexpr double kAnyValue = std::numeric_limits<double>::max();

// Row-major and packed.
template <class T>
struct Grid {
  Index rows = 0;
  Index columns = 0;
  std::vector<T> cells;

  Grid() = default;
  Grid(Index row_count, Index column_count, T fill = {})
      : rows(row_count), columns(column_count), cells(row_count * column_count, fill) {}

  T& operator()(Index row, Index column) { return cells[row * columns + column]; }
  const T& operator()(Index row, Index column) const { return cells[row * columns + column]; }

  // One of a row's parts of `width` columns, such as a head.
  std::span<T> part(Index row, Index index, Index width) {
    return std::span(cells).subspan(row * columns + index * width, width);
  }
  std::span<const T> part(Index row, Index index, Index width) const {
    return std::span(cells).subspan(row * columns + index * width, width);
  }
  std::span<const T> row(Index index) const { return part(index, 0, columns); }
};

using Matrix = Grid<Real>;
using IndexMatrix = Grid<Index>;

// The grid of cell(row, column).
template <class T = Real, class Cell>
Grid<T> tabulate(Index rows, Index columns, const Cell& cell) {
  Grid<T> grid(rows, columns);
  for (Index row = 0; row < rows; ++row) {
    for (Index column = 0; column < columns; ++column) grid(row, column) = cell(row, column);
  }
  return grid;
}

// A `ranges` table holds pairs of columns.
inline Range range_at(const IndexMatrix& ranges, Index row, Index pair) {
  return {ranges(row, 2 * pair), ranges(row, 2 * pair + 1)};
}

inline void set_range(IndexMatrix& ranges, Index row, Index pair, Range range) {
  ranges(row, 2 * pair) = range.begin;
  ranges(row, 2 * pair + 1) = range.end;
}

// The first row of the sequence that holds `row`. `starts` has the first row of each sequence, then the row count.
inline Index first_row(std::span<const Index> starts, Index row) {
  return *(std::upper_bound(starts.begin(), starts.end(), row) - 1);
}

// It must outlive every number computed from its variables.
class Derivatives {
 public:
  Derivatives() = default;
  Derivatives(const Derivatives&) = delete;
  Derivatives& operator=(const Derivatives&) = delete;

  Matrix variables(Matrix values) {
    for (Real& cell : values.cells) cell.join(graph_);
    return values;
  }

  // Finds the gradient of sum(y d_y), where d_y counts as constant.
  void backpropagate(const Matrix& y, const Matrix& d_y) {
    gradients_.assign(graph_.nodes, 0);
    for (size_t i = 0; i < y.cells.size(); ++i) {
      if (y.cells[i].graph != nullptr) gradients_[y.cells[i].node] += d_y.cells[i].value;
    }
    for (auto edge = graph_.edges.rbegin(); edge != graph_.edges.rend(); ++edge) {
      // A result that nothing used may have an infinite slope.
      if (gradients_[edge->result] != 0) gradients_[edge->operand] += gradients_[edge->result] * edge->slope;
    }
  }

  Matrix of(const Matrix& x) const {
    return tabulate(x.rows, x.columns, [&](Index row, Index column) {
      return x(row, column).graph == nullptr ? 0 : gradients_[x(row, column).node];
    });
  }

 private:
  Graph graph_;
  std::vector<double> gradients_;
};

}  // namespace spantrain::reference
