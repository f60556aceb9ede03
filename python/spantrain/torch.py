"""Superlinear attention (arXiv 2601.18401) for PyTorch, on spantrain's CPU kernels."""

import torch
from torch import Tensor

from spantrain import _kernels, _ops

__all__ = ["empty_cache", "range_attention", "superlinear_attention"]


def _checked(**tensors: Tensor) -> list[Tensor]:
    """The queries, k and v, cast as autocast casts those of scaled_dot_product_attention."""
    if torch.is_autocast_enabled("cpu"):
        tensors = {name: x.to(torch.get_autocast_dtype("cpu")) for name, x in tensors.items()}
    q, k = tensors["q"], tensors["k"]
    for name, x in tensors.items():
        if x.ndim != 4:
            raise ValueError(f"{name} has the shape {tuple(x.shape)}; expected [batch, heads, length, size]")
        if x.device.type != "cpu":
            raise ValueError(f"{name} is on {x.device}, and spantrain's PyTorch functions run on the CPU only")
        if x.dtype not in (torch.float32, torch.bfloat16):
            raise TypeError(f"{name} is {x.dtype}; expected torch.float32 or torch.bfloat16")
        if x.dtype != q.dtype:
            raise TypeError(f"{name} is {x.dtype}, but q is {q.dtype}; give all tensors one dtype")
    for name, x in tensors.items():
        model = "k" if name in ("k", "v") else "q"
        if x.shape != tensors[model].shape:
            raise ValueError(
                f"{name} has the shape {tuple(x.shape)}; expected {model}'s, {tuple(tensors[model].shape)}"
            )
    if q.shape[0] != k.shape[0] or q.shape[3] != k.shape[3] or k.shape[1] == 0 or q.shape[1] % k.shape[1] != 0:
        raise ValueError(
            f"q has the shape {tuple(q.shape)}, and k {tuple(k.shape)}; they need the same batch and size, "
            "and k's heads must divide q's"
        )
    return list(tensors.values())


def superlinear_attention(
    q: Tensor,
    q_search: Tensor,
    k: Tensor,
    v: Tensor,
    top_k: int = 2,
    window: int = 1088,
    backward_factor: float = 4,
    forward_factor: float = 2,
    search_exponent: float = 0.5,
    span_exponent: float = 0.5,
) -> Tensor:
    """Causal attention that reads a window of the latest keys, and `top_k` spans that `q_search` chooses.

    q and q_search are [batch, heads, length, size], and so is the result. k and v are [batch, KV heads, keys, size].
    With more keys than queries, as with a KV cache, the queries are the last positions. Scores are scaled by
    1 / sqrt(size), and the search's scores are not. The result is differentiable in all four tensors.
    """
    q, q_search, k, v = _checked(q=q, q_search=q_search, k=k, v=v)
    if q.shape[2] > k.shape[2]:
        raise ValueError(f"there are {q.shape[2]} queries but only {k.shape[2]} keys; each query needs its own key")
    shape = [float(number) for number in (backward_factor, forward_factor, search_exponent, span_exponent)]
    return _ops.superlinear(q, q_search, k, v, top_k, window, shape)[0]


def range_attention(q: Tensor, k: Tensor, v: Tensor, begin: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Attention of each query head over the keys from its `begin` up to, but not including, its `end`.

    The shapes are those of superlinear_attention(). `begin` and `end` are integers that broadcast to
    [batch, heads, length]. Returns the output, and the fp32 log-sum-exp of the scaled scores [batch, heads, length],
    with which results for several ranges can be merged. Both are differentiable. An empty range gives zeros and -inf.
    """
    q, k, v = _checked(q=q, k=k, v=v)
    if begin.is_floating_point() or end.is_floating_point():
        raise TypeError(f"begin and end are {begin.dtype} and {end.dtype}; expected integers")
    out, lse = _ops.ranged(q, k, v, torch.stack([begin.expand(q.shape[:3]), end.expand(q.shape[:3])], -1).long())
    return out, lse.squeeze(-1)


def empty_cache() -> None:
    """Gives the kernels' scratch memory back to the system. Otherwise they keep it for the next call."""
    _kernels.empty_cache()
