// Differentiable ops that treat each row by itself. The kernels' headers give the shapes and the maths.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "autograd/tape.h"

namespace spantrain::ops {

Variable add(Tape& tape, const Variable& a, const Variable& b);

Variable scaled(Tape& tape, const Variable& x, float factor);

// Gathers the rows `ids` of `table`, like torch.index_select. The table is an embedding or a matrix of activations.
Variable pick_rows(Tape& tape, const Variable& table, std::span<const Index> ids);
// The same for ids [n, 1] on the device.
Variable pick_rows(Tape& tape, const Variable& table, const Tensor& ids);

// pick_rows for token ids. As in PyTorch's nn.Embedding, looking up the token `padding` gives its row no gradient.
Variable embedding(Tape& tape, const Variable& table, std::span<const Index> tokens, std::optional<Index> padding);

// Splits `whole` into adjacent blocks of columns, without a copy in either pass. No later op may use `whole`.
std::vector<Variable> split(Tape& tape, const Variable& whole, std::initializer_list<Index> widths);

// The result has x's type, unless another is given.
Variable linear(Tape& tape, const Variable& x, const Variable& weight, std::optional<DType> dtype = {});

// y += x W^T, in place. Nothing may have used y yet, and the op that made it must not have saved it.
void add_linear(Tape& tape, const Variable& x, const Variable& weight, const Variable& y);

// A bf16 copy of an fp32 weight, as under torch.autocast. Its gradient is added to the weight's, in fp32.
Variable rounded_weight(const Variable& weight);

Variable add_bias(Tape& tape, const Variable& x, const Variable& bias);

// A weight that is narrower than x normalises each head of that width by itself.
Variable rms_norm(Tape& tape, const Variable& x, const Variable& weight, float epsilon);

Variable squared_relu(Tape& tape, const Variable& x);

Variable swiglu(Tape& tape, const Variable& gate, const Variable& up);

Variable rotary(Tape& tape, const Variable& x, const Tensor& table, const Tensor& positions, Index head_dim);

}  // namespace spantrain::ops
