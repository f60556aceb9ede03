// Differentiable ops that treat each row by itself. The kernels' headers give the shapes and the maths.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "autograd/tape.h"

namespace spantrain::ops {

Variable add(Tape& tape, const Variable& a, const Variable& b);

Variable scaled(Tape& tape, const Variable& x, float factor);

// Rows `ids` of `table`: an embedding, or a choice of activations.
Variable pick_rows(Tape& tape, const Variable& table, std::span<const Index> ids);

// Adjacent blocks of columns, without a copy in either pass. No later op may use `whole`.
std::vector<Variable> split(Tape& tape, const Variable& whole, std::initializer_list<Index> widths);

// Likewise adjacent blocks of rows, and the way back, which copies.
std::vector<Variable> split_rows(Tape& tape, const Variable& whole, std::span<const Index> heights);
Variable stack_rows(Tape& tape, std::span<const Variable> parts);

// The result has x's type, unless another is given.
Variable linear(Tape& tape, const Variable& x, const Variable& weight, std::optional<DType> dtype = {});

Variable rms_norm(Tape& tape, const Variable& x, const Variable& weight, float epsilon);

Variable squared_relu(Tape& tape, const Variable& x);

}  // namespace spantrain::ops
