"""The kernels as PyTorch operators. All that a backward pass needs is a saved tensor, so activation checkpointing,
`retain_graph` and `torch.compile` treat them as they do PyTorch's own.

Each operator starts from the function that allocates its results, which is also all that the compiler needs of it.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from spantrain import _kernels
from spantrain._layout import Layout

Context = Any  # of torch.autograd.Function


def empty_like_keys(k: Tensor) -> Tensor:
    return Layout.of(k, k).empty(k)


def on_huge_pages(results: Sequence[Tensor]) -> list[Tensor]:
    for result in results:
        _kernels.prefer_huge_pages(result)
    return list(results)


def key_matrices(*tensors: Tensor) -> list[Tensor]:
    """Each matrix has one head, so either layout gives the same."""
    return [Layout(x.shape[1], by_token=False).matrices(x) for x in tensors]


def query_matrices(q: Tensor, k: Tensor, *tensors: Tensor) -> list[Tensor]:
    """In the layout of `q`."""
    return [Layout.of(q, k).matrices(x) for x in tensors]


def superlinear_results(
    q: Tensor, q_search: Tensor, k: Tensor, v: Tensor, top_k: int, window: int, shape: list[float]
) -> list[Tensor]:
    """The output, then the anchors, their scores, each range's output and each range's log-sum-exp."""
    layout, spans = Layout.of(q, k), top_k if k.shape[2] > window else 0
    return [
        layout.empty(q),
        layout.empty(q, spans, torch.int64),
        layout.empty(q, spans, torch.float32),
        layout.empty(q, (1 + spans) * q.shape[3]),
        layout.empty(q, 1 + spans, torch.float32),
    ]


@torch.library.custom_op("spantrain::superlinear_attention", mutates_args=(), device_types="cpu")
def superlinear(
    q: Tensor, q_search: Tensor, k: Tensor, v: Tensor, top_k: int, window: int, shape: list[float]
) -> list[Tensor]:
    """`shape` has the factors and the exponents of the spans."""
    settings = _kernels.Settings(top_k, window, *shape)
    results = on_huge_pages(superlinear_results(q, q_search, k, v, top_k, window, shape))
    if q.numel() > 0:
        out, *saved = query_matrices(q, k, *results)
        inputs = query_matrices(q, k, q, q_search) + key_matrices(k, v)
        _kernels.superlinear_forward(inputs, saved, out, q.shape[2], settings, torch.get_num_threads())
    return results


def superlinear_gradients(inputs: list[Tensor], *_: object) -> list[Tensor]:
    q, _q_search, k, v = inputs
    return [Layout.of(q, k).empty(q), Layout.of(q, k).empty(q), empty_like_keys(k), empty_like_keys(v)]


@torch.library.custom_op("spantrain::superlinear_attention_backward", mutates_args=(), device_types="cpu")
def superlinear_backward(
    inputs: list[Tensor], saved: list[Tensor], d_out: Tensor, top_k: int, window: int, shape: list[float]
) -> list[Tensor]:
    q, q_search, k, v = inputs
    gradients = on_huge_pages(superlinear_gradients(inputs))
    if q.numel() == 0:
        return [gradient.zero_() for gradient in gradients]
    _kernels.superlinear_backward(
        query_matrices(q, k, q, q_search) + key_matrices(k, v),
        query_matrices(q, k, *saved),
        Layout.of(q, k).matrices(d_out),
        query_matrices(q, k, *gradients[:2]) + key_matrices(*gradients[2:]),
        q.shape[2],
        _kernels.Settings(top_k, window, *shape),
        torch.get_num_threads(),
    )
    return gradients


def save_superlinear(ctx: Context, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.save_for_backward(*inputs[:4], *output[1:])
    ctx.settings = inputs[4:]
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)  # or each saved tensor would get a gradient of zeros


def differentiate_superlinear(ctx: Context, d_results: list[Tensor | None]) -> tuple[Tensor | None, ...]:
    if d_results[0] is None:
        return (None,) * 7
    tensors = list(ctx.saved_tensors)
    return *superlinear_backward(tensors[:4], tensors[4:], d_results[0], *ctx.settings), None, None, None


superlinear.register_fake(superlinear_results)
superlinear_backward.register_fake(superlinear_gradients)
superlinear.register_autograd(differentiate_superlinear, setup_context=save_superlinear)


def ranged_results(q: Tensor, k: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return Layout.of(q, k).empty(q), Layout.of(q, k).empty(q, 1, torch.float32)


@torch.library.custom_op("spantrain::range_attention", mutates_args=(), device_types="cpu")
def ranged(q: Tensor, k: Tensor, v: Tensor, ranges: Tensor) -> tuple[Tensor, Tensor]:
    """`ranges` is [batch, heads, length, 2]. The results are the output, and the log-sum-exp with a last size of 1."""
    out, lse = on_huge_pages(ranged_results(q, k))
    if q.numel() > 0:
        tensors = query_matrices(q, k, q) + key_matrices(k, v) + query_matrices(q, k, ranges, out, lse)
        _kernels.range_forward(tensors, torch.get_num_threads())
    return out, lse


def ranged_gradients(q: Tensor, k: Tensor, v: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    return Layout.of(q, k).empty(q), empty_like_keys(k), empty_like_keys(v)


@torch.library.custom_op("spantrain::range_attention_backward", mutates_args=(), device_types="cpu")
def ranged_backward(
    q: Tensor, k: Tensor, v: Tensor, ranges: Tensor, d_out: Tensor, lse: Tensor, row_term: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    d_q, d_k, d_v = on_huge_pages(ranged_gradients(q, k, v))
    if q.numel() == 0:
        return d_q, d_k.zero_(), d_v.zero_()
    by_query = query_matrices(q, k, ranges, d_out, lse, row_term, d_q)
    tensors = query_matrices(q, k, q) + key_matrices(k, v) + by_query + key_matrices(d_k, d_v)
    _kernels.range_backward(tensors, torch.get_num_threads())
    return d_q, d_k, d_v


def save_ranged(ctx: Context, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs, *output)


def differentiate_ranged(ctx: Context, d_out: Tensor, d_lse: Tensor) -> tuple[Tensor | None, ...]:
    """With p = softmax(scores), a score's gradient is p (d_out . v - d_out . out + d_lse)."""
    q, k, v, ranges, out, lse = ctx.saved_tensors
    row_term = (d_out.float() * out.float()).sum(-1, keepdim=True) - d_lse
    return *ranged_backward(q, k, v, ranges, d_out, lse, row_term), None


ranged.register_fake(ranged_results)
ranged_backward.register_fake(ranged_gradients)
ranged.register_autograd(differentiate_ranged, setup_context=save_ranged)
