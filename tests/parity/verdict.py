"""The outcome of one check, and the measures of error."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

Tensors = dict[str, Tensor]

# Of a tensor's relative error in fp32. Rounding gives up to 1e-5; one misplaced key or expert gives 1e-2 or more.
TOLERANCE = 3e-5


@dataclass(frozen=True)
class Verdict:
    word: Literal["ok", "FAILED", "skipped"]
    what: str
    figures: str = ""


def holds(what: str, condition: bool, figures: str = "") -> Verdict:
    return Verdict("ok" if condition else "FAILED", what, figures)


def within(what: str, error: float, bound: float, note: str = "") -> Verdict:
    return holds(what, error <= bound, f"{error:.1e} (at most {bound:.1e}) {note}")


def relative_error(got: Tensor | None, wanted: Tensor | None) -> float:
    """In the L2 norm. Infinite for a tensor that is absent, misshapen or not finite."""
    if got is None or wanted is None or got.shape != wanted.shape:
        return math.inf
    got, wanted = got.detach().double(), wanted.detach().double()
    error = float((got - wanted).norm() / wanted.norm().clamp(min=1e-6))
    return math.inf if math.isnan(error) else error


def worst_error(got: Tensors, wanted: Tensors) -> tuple[float, str]:
    return max((relative_error(got.get(name), wanted.get(name)), name) for name in got | wanted)


def with_key_biases_joined(tensors: Tensors) -> Tensors:
    """Without rotary, a key's bias has only rounding for a gradient. So it is measured as a column of the weight."""
    joined = dict(tensors)
    for name in tensors:
        if name.endswith("k_proj.bias") and (weight := name.removesuffix("bias") + "weight") in tensors:
            joined[weight] = torch.column_stack([tensors[weight], joined.pop(name)])
    return joined


def agree(what: str, got: Tensors, wanted: Tensors, bound: float = TOLERANCE) -> Verdict:
    error, name = worst_error(with_key_biases_joined(got), with_key_biases_joined(wanted))
    return within(what, error, bound, name.replace("backbone.", "") if len(wanted) > 1 else "")
