# SPDX-License-Identifier: Apache-2.0
"""The search of Superlinear attention: which anchors a query keeps, and their scores.

The choice has no gradient. The kept anchors are scored a second time, and the search learns through those scores.
"""

import torch
from torch import Tensor, nn

from .modeling_superlinear_geometry import Geometry, Ranges

SEARCH_FLOATS = 1 << 22  # the most key elements that a search gathers at once

Routes = tuple[Tensor, Tensor]  # anchors and their scores, both [positions, heads, top_k]


@torch.no_grad()
def best_anchors(search: Tensor, keys: Tensor, geometry: Geometry) -> Tensor:
    """[positions, heads, top_k]; negative where a position has too few. Of equal scores the farthest wins."""
    rows = max(1, SEARCH_FLOATS // (len(geometry.offsets) * keys.shape[1]))
    best = []
    for queries, positions in zip(search.split(rows), geometry.positions.split(rows), strict=True):
        anchors = positions[:, None] - geometry.offsets
        scores = (queries @ keys[anchors.clamp(min=0)].float().mT).masked_fill_(anchors[:, None] < 0, -torch.inf)
        order = scores.argsort(dim=-1, descending=True, stable=True)[..., : geometry.top_k]
        best.append(positions[:, None, None] - geometry.offsets[order])
    return torch.cat(best)


@torch.no_grad()
def best_within(
    search: Tensor, keys: Tensor, spans: Ranges, above: Tensor, strides: Tensor, top_k: int
) -> tuple[Tensor, Tensor]:
    """A further level: the best anchors inside `spans`, and which span each came from. `above` has the spans' scores.

    A span's anchors are its keys at multiples of the stride, and its last key. Each counts once, by its best path.
    """
    strides = strides[:, None, None, None]
    first, last = -(-spans[0][..., None] // strides) * strides, (spans[1][..., None] - 1).clamp(min=0)
    steps = torch.arange(int(((last - first) // strides).max()) + 2, device=keys.device)
    rows = max(1, SEARCH_FLOATS // (above[0].numel() * len(steps) * keys.shape[1]))
    best, parents = [], []
    for start in range(0, len(search), rows):
        part = slice(start, start + rows)
        anchors = torch.minimum(first[part] + steps * strides[part], last[part])
        scores = above[part, ..., None] + (search[part, :, None, None] * keys[anchors].float()).sum(-1)
        anchors, places = anchors.masked_fill(scores == -torch.inf, -1).flatten(2).sort(stable=True)
        repeated = anchors.diff(prepend=torch.full_like(anchors[..., :1], -1)) == 0
        scores = scores.flatten(2).gather(-1, places).masked_fill(repeated, -torch.inf)
        order = scores.argsort(dim=-1, descending=True, stable=True)[..., :top_k]
        best.append(anchors.masked_fill(repeated, -1).gather(-1, order))
        parents.append(places.gather(-1, order) // len(steps))
    return torch.cat(best), torch.cat(parents)


def best_paths(search: Tensor, keys: Tensor, geometry: Geometry) -> Routes:
    """For search queries [positions, heads, levels, size]: the last level's anchors, and their paths' scores."""

    def scores_of(anchors: Tensor, level: int) -> Tensor:
        return (search[:, :, level, None] * keys[anchors.clamp(min=0)].float()).sum(-1)

    anchors = best_anchors(search[:, :, 0], keys, geometry)
    scores = scores_of(anchors, 0)
    for level, strides in enumerate(geometry.strides, 1):
        spans, above = geometry.spans(anchors, level - 1), scores.masked_fill(anchors < 0, -torch.inf)
        anchors, parents = best_within(search[:, :, level], keys, spans, above, strides, geometry.top_k)
        scores = scores.gather(-1, parents) + scores_of(anchors, level)
    return anchors, scores


class PooledSearch:
    """The one search that all layers and heads share, over a projection [length, width] of one sequence.

    A query is the maximum of relu^2 over the latest tokens. An anchor's key is the maximum over the aligned blocks that
    cover its cell, which is the tokens after the next anchor back. A block has 2^level tokens, at most half a cell.
    """

    def __init__(self, projection: Tensor, query_window: int) -> None:
        self.projection, self.query_window = projection.float(), query_window
        levels = [self.projection]
        while len(levels[-1]) > 1:
            levels.append(levels[-1][: len(levels[-1]) // 2 * 2].unflatten(0, (-1, 2)).amax(1))
        self.blocks = torch.cat(levels)
        self.level_starts = torch.tensor([0, *map(len, levels)], device=projection.device).cumsum(0)

    def queries(self, positions: Tensor) -> Tensor:
        first, last = int(positions[0]), int(positions[-1])
        window = min(self.query_window, last + 1)
        start = first + 1 - window
        recent = nn.functional.pad(self.projection[max(start, 0) : last + 1].relu().T, (max(-start, 0), 0))
        return nn.functional.max_pool1d(recent, window, stride=1).T.square() * self.projection.shape[1] ** -0.5

    def scores(self, queries: Tensor, positions: Tensor, offsets: Tensor, cells: Tensor) -> Tensor:
        """Of the anchors at `offsets` [positions or 1, anchors]; -inf for one that would lie before the first token."""
        anchors = positions[:, None] - offsets
        level = torch.frexp((cells // 2).clamp(min=1).minimum(offsets + 1).double()).exponent.long() - 1
        first, last = (
            (token.clamp(min=0) >> level) + self.level_starts[level] for token in (anchors - cells + 1, anchors)
        )
        first, last = first.masked_fill(anchors < 0, 0), last.masked_fill(anchors < 0, 0)
        keys = self.blocks[last]
        for step in range(int((last - first).max())):
            keys = torch.maximum(keys, self.blocks[torch.minimum(first + step, last)])
        return (queries[:, None] * keys).sum(-1).masked_fill(anchors < 0, -torch.inf)

    def routes(self, geometry: Geometry) -> Routes:
        """With one head. Of equal scores the farthest wins."""
        queries, offsets, cells = self.queries(geometry.positions), geometry.offsets, geometry.cells
        rows = max(1, SEARCH_FLOATS // (len(offsets) * queries.shape[1]))
        with torch.no_grad():
            parts = zip(queries.split(rows), geometry.positions.split(rows), strict=True)
            every = torch.cat([self.scores(*part, offsets[None], cells[None]) for part in parts])
            kept = every.argsort(dim=-1, descending=True, stable=True)[:, : geometry.top_k]
        scores = self.scores(queries, geometry.positions, offsets[kept], cells[kept])
        return (geometry.positions[:, None] - offsets[kept])[:, None], scores[:, None]
