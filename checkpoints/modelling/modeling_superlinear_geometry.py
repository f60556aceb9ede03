# SPDX-License-Identifier: Apache-2.0
"""The settings of Superlinear attention in config.json, and the ranges of keys that follow from them."""

from dataclasses import dataclass

import torch
from torch import Tensor

Ranges = tuple[Tensor, Tensor]  # of keys, as [begin, end)


@dataclass(kw_only=True, repr=False, eq=False)
class SuperlinearSettings:
    """Each family's config class has these beside its own."""

    span_attention_num_spans: int = 2
    span_attention_sw_index: int = 32
    span_attention_backward_factor: float = 4.0
    span_attention_forward_factor: float = 2.0
    span_attention_search_power: float = 0.5
    span_attention_span_power: float = 0.5
    span_attention_search_steps: int = 2
    span_attention_dense_below: int = 0
    span_attention_sinks: int = 0
    span_attention_positions: str = "absolute"  # or "shifted"
    span_attention_layers: list[int] | None = None  # those that search; none or empty for all
    span_attention_search_key: str = "key"  # or "pooled", which the last three describe
    span_attention_search_width: int = 512
    span_attention_search_layer: int = 0  # the first attention layer from this one on has the projection
    span_attention_search_query_window: int = 32

    def __post_init__(self, **kwargs: object) -> None:
        """`transformers serve` looks for a config's `architectures` among the library's own classes, and takes the Auto
        class only if there are none. So config.json keeps them and a loaded config does not; saving restores them.
        """
        super().__post_init__(**kwargs)  # type: ignore[misc]
        self.architectures = None


def scaled_power(factor: float, base: Tensor, exponent: float) -> Tensor:
    """factor * base^exponent in double precision. What is whole but for rounding, like 1000^(1/3), comes out whole."""
    value = (factor * base.double() ** exponent).clamp(max=2.0**50)
    return torch.where((value - value.round()).abs() <= 1e-13 * value, value.round(), value)


class Geometry:
    """Where the queries at `positions`, which rise, may look.

    The positions lie on one side of `dense_below`. Levels count from 0 here.
    """

    def __init__(self, config: SuperlinearSettings, positions: Tensor, device: torch.device) -> None:
        power = 1 / config.span_attention_search_power
        power = round(power) if abs(power - round(power)) <= 1e-3 else power
        first, last = config.span_attention_sw_index + 1, int(positions[-1])
        steps = torch.arange(first, max(first, int((last + 2) ** (1 / power))) + 3)
        offsets = scaled_power(1, steps, power).long() - 1
        self.window = int(offsets[0])
        in_reach = offsets[:-1] <= last
        self.offsets = offsets[:-1][in_reach].flip(0).to(device)  # of the anchors, farthest first
        self.cells = offsets.diff()[in_reach].clamp(min=1).flip(0).to(device)  # how many tokens each stands for
        self.top_k = config.span_attention_num_spans if len(self.offsets) > 0 else 0
        if last < config.span_attention_dense_below:
            self.window, self.top_k = last + 1, 0
        self.sink_count = config.span_attention_sinks if last >= self.window else 0
        self.is_shifted = config.span_attention_positions == "shifted"
        self.positions = positions.to(device)
        count = config.span_attention_search_steps
        strides = [scaled_power(1, positions + 1, (count - level) / count).ceil() for level in range(2, count)]
        self.strides = [stride.long().to(device) for stride in strides]  # of the levels after the first
        units = [(positions + 1, config.span_attention_span_power), *((stride, 1) for stride in strides)]
        self.backward, self.forward = (
            [scaled_power(factor, base, exponent).ceil().long().to(device) for base, exponent in units]
            for factor in (config.span_attention_backward_factor, config.span_attention_forward_factor)
        )

    def windows(self) -> Ranges:
        end = self.positions[:, None] + 1
        return (end - self.window).clamp(min=0), end

    def sinks(self) -> Ranges:
        """Those that the window does not hold."""
        end = (self.positions[:, None] + 1 - self.window).clamp(0, self.sink_count)
        return torch.zeros_like(end), end

    def spans(self, anchors: Tensor, level: int) -> Ranges:
        """For anchors [positions, heads, top_k], sinks included. A negative anchor gets an empty range."""
        begin = anchors - self.backward[level][:, None, None]
        last = torch.minimum(anchors + self.forward[level][:, None, None], self.positions[:, None, None] - self.window)
        return begin.clamp(min=0), torch.where(anchors < 0, 0, last + 1)

    def query_positions(self, end: Tensor) -> Tensor:
        """Where each query is rotated to, when it reads a range [positions, ...] that ends at `end`."""
        own = self.positions.view(-1, *[1] * (end.ndim - 1))
        return torch.minimum(own, end - 1 + self.window) if self.is_shifted else own
