# SPDX-License-Identifier: Apache-2.0
"""Superlinear attention (arXiv 2601.18401) in plain PyTorch, for one sequence and one KV head.

A query scores about sqrt(L) anchors and keeps the best few. For each of those it attends to a span round the anchor
together with a window of the latest keys and the sinks, and it mixes the results by the softmax of the kept scores.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .modeling_superlinear_geometry import Geometry
from .modeling_superlinear_kernels import attend_ranges_with_kernels, kernels_take
from .modeling_superlinear_search import Routes

TILE_ROWS = 512  # the most rows in one product with the keys,
TILE_STRIDE = 128  # whose ranges all end within this many keys of each other


@dataclass(frozen=True)
class Rotary:
    """Rotation by halves, of as much of a head as there are frequencies. Without any, nothing turns."""

    frequencies: Tensor | None = None
    factor: float = 1.0

    def __call__(self, heads: Tensor, positions: Tensor) -> Tensor:
        """`positions` broadcasts with all but the last dimension of `heads`."""
        if self.frequencies is None:
            return heads
        # In fp32, an angle at a million tokens is off by hundredths of a radian.
        angles = positions[..., None].double() * self.frequencies.to(heads.device).double()
        cos, sin = (angles.cos() * self.factor).float(), (angles.sin() * self.factor).float()
        half = len(self.frequencies)
        low, high, rest = heads[..., :half], heads[..., half : 2 * half], heads[..., 2 * half :]
        turned = torch.cat([low * cos - high * sin, high * cos + low * sin], -1).to(heads.dtype)
        return torch.cat([turned, rest.expand(*turned.shape[:-1], -1)], -1)


def attend_ranges(queries: Tensor, keys: Tensor, values: Tensor, begin: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Softmax attention of each query [..., size] over its own range of keys: outputs, and log-sum-exps [..., 1].

    Sorted by where their ranges end, neighbouring queries read nearly the same keys, and share one dense product.
    """
    if kernels_take(values):
        return attend_ranges_with_kernels(queries, keys, values, begin, end)
    shape = torch.broadcast_shapes(queries.shape[:-1], end.shape)
    end, order = end.expand(shape).flatten().sort()
    begin = begin.expand(shape).flatten()[order]
    queries = queries.expand(*shape, -1).flatten(end_dim=-2)[order]
    buckets = (end // TILE_STRIDE).unique_consecutive(return_counts=True)[1].tolist()
    tiles = [min(TILE_ROWS, bucket - done) for bucket in buckets for done in range(0, bucket, TILE_ROWS)]
    outputs, log_sums = [], []
    for tile, begins, ends in zip(queries.split(tiles), begin.split(tiles), end.split(tiles), strict=True):
        low, high = int(begins.min()), int(ends[-1])
        columns = torch.arange(low, high, device=keys.device)
        outside = (columns < begins[:, None]) | (columns >= ends[:, None])
        scores = (tile @ keys[low:high].float().T).masked_fill_(outside, -torch.inf)
        weights = scores.softmax(-1)
        outputs.append(weights @ values[low:high].float())
        top, place = scores.max(-1, keepdim=True)
        log_sums.append(top - weights.gather(-1, place).log())  # any one weight gives it, without a second exp
    back = order.argsort()
    return torch.cat(outputs)[back].view(*shape, -1), torch.cat(log_sums)[back].view(*shape, 1)


def attend_block(
    queries: Tensor, keys: Tensor, values: Tensor, routes: Routes | None, geometry: Geometry, rotary: Rotary
) -> Tensor:
    """Scaled queries [positions, heads, size], not yet rotated, against rotated keys and values [length, size]."""

    def read(heads: Tensor, begin: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """An empty range gets some output, with a log-sum-exp of -inf."""
        empty = begin >= end
        turned = rotary(heads, geometry.query_positions(end))
        output, log_sum = attend_ranges(turned, keys, values, begin.masked_fill(empty, 0), end.masked_fill(empty, 1))
        return output, log_sum.masked_fill(empty[..., None], -torch.inf)

    def joined(one: tuple[Tensor, Tensor], other: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """One softmax over two ranges, of which the first is not empty."""
        return torch.lerp(one[0], other[0], (other[1] - one[1]).sigmoid()), torch.logaddexp(one[1], other[1])

    near = read(queries, *geometry.windows()) if geometry.window > 0 else None
    if geometry.sink_count > 0:
        sinks = read(queries, *geometry.sinks())
        near = joined(near, sinks) if near else sinks
    if routes is None:
        if near is None:
            raise ValueError("a layer that does not search needs a window")
        return near[0]

    anchors, scores = routes
    begin, end = geometry.spans(anchors, -1)
    spans = read(queries[:, :, None], begin.clamp(min=geometry.sink_count), end)
    attended = (joined((near[0][:, :, None], near[1][:, :, None]), spans) if near else spans)[0]
    # Not -inf: a position without any anchor then takes equal shares of its window's output.
    gates = scores.masked_fill(anchors < 0, torch.finfo(scores.dtype).min).softmax(-1)
    return (gates[..., None] * attended).sum(-2)
