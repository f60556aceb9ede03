# SPDX-License-Identifier: Apache-2.0
"""The faster way to attend, on the kernels of the package `spantrain`. The model works without that package."""

import os

import torch
from torch import Tensor

from .modeling_superlinear_geometry import SuperlinearSettings

try:
    from spantrain import torch as kernels

    IS_INSTALLED = True
except ImportError:
    IS_INSTALLED = False


def kernels_take(values: Tensor) -> bool:
    is_wanted = IS_INSTALLED and not os.environ.get("SPANTRAIN_NO_KERNELS")
    return is_wanted and values.device.type == "cpu" and values.dtype in (torch.float32, torch.bfloat16)


def is_as_in_paper(config: SuperlinearSettings, rotates: bool) -> bool:
    """Whether one call of superlinear_attention() computes a layer that has a search of its own."""
    return (
        config.span_attention_search_steps == 2
        and config.span_attention_dense_below == 0
        and config.span_attention_sinks == 0
        and not (rotates and config.span_attention_positions == "shifted")
    )


def search_and_attend(
    queries: Tensor, search: Tensor, keys: Tensor, values: Tensor, config: SuperlinearSettings, window: int
) -> Tensor:
    """Scaled queries and search queries [KV heads, positions, heads, size]; keys and values [KV heads, length, size].

    Each KV head passes for a sequence of a batch.
    """
    inputs = (queries.transpose(1, 2) * keys.shape[2] ** 0.5, search.transpose(1, 2), keys[:, None], values[:, None])
    q, q_search, k, v = (x.to(values.dtype) for x in inputs)
    return kernels.superlinear_attention(
        q,
        q_search,
        k,
        v,
        top_k=config.span_attention_num_spans,
        window=window,
        backward_factor=config.span_attention_backward_factor,
        forward_factor=config.span_attention_forward_factor,
        search_exponent=config.span_attention_search_power,
        span_exponent=config.span_attention_span_power,
    ).transpose(1, 2)


def attend_ranges_with_kernels(
    queries: Tensor, keys: Tensor, values: Tensor, begin: Tensor, end: Tensor
) -> tuple[Tensor, Tensor]:
    """As attend_ranges()."""
    shape = torch.broadcast_shapes(queries.shape[:-1], end.shape)
    rows = (queries * keys.shape[1] ** 0.5).expand(*shape, -1).flatten(end_dim=-2)
    q, k, v = (x.to(values.dtype)[None, None] for x in (rows, keys, values))
    output, log_sum = kernels.range_attention(q, k, v, begin.expand(shape).flatten(), end.expand(shape).flatten())
    return output.float().view(*shape, -1), log_sum.view(*shape, 1)
