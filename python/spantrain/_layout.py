"""How tensors of [batch, heads, length, size] become the matrices that the kernels read, without being copied."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Layout:
    """The kernels take one matrix for each sequence and KV head.

    If a token's heads lie side by side in memory, as after `.transpose(1, 2)`, a row is a token with all its heads.
    Otherwise one head follows another, as in a contiguous tensor, and a row is one head of one token.
    """

    kv_heads: int
    by_token: bool

    @classmethod
    def of(cls, x: Tensor, k: Tensor) -> "Layout":
        return cls(k.shape[1], x.stride(1) < x.stride(2))

    def matrices(self, x: Tensor) -> Tensor:
        """[batch, KV heads, rows, columns]. It is a view if `x` has this layout, and otherwise a copy."""
        grouped = x.detach().unflatten(1, (self.kv_heads, x.shape[1] // self.kv_heads))
        matrices = grouped.transpose(2, 3).flatten(3) if self.by_token else grouped.flatten(2, 3)
        has_rows = matrices.stride(3) == 1 and (matrices.stride(2) >= matrices.shape[3] or matrices.shape[2] == 1)
        return matrices if has_rows else matrices.contiguous()

    def empty(self, like: Tensor, size: int | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """A new tensor of this layout, which is `like` in all that is not given."""
        shape = (*like.shape[:3], like.shape[3] if size is None else size)
        order = (0, 2, 1, 3) if self.by_token else (0, 1, 2, 3)
        return torch.empty_permuted(shape, order, dtype=dtype or like.dtype, device=like.device)
