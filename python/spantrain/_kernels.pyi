from collections.abc import Sequence

from torch import Tensor

class Settings:
    def __init__(
        self,
        top_k: int,
        window: int,
        backward_factor: float,
        forward_factor: float,
        search_exponent: float,
        span_exponent: float,
        /,
    ) -> None: ...

def superlinear_forward(
    inputs: Sequence[Tensor], saved: Sequence[Tensor], out: Tensor, length: int, settings: Settings, threads: int, /
) -> None: ...
def superlinear_backward(
    inputs: Sequence[Tensor],
    saved: Sequence[Tensor],
    d_out: Tensor,
    gradients: Sequence[Tensor],
    length: int,
    settings: Settings,
    threads: int,
    /,
) -> None: ...
def range_forward(tensors: Sequence[Tensor], threads: int, /) -> None: ...
def range_backward(tensors: Sequence[Tensor], threads: int, /) -> None: ...
def prefer_huge_pages(tensor: Tensor, /) -> None: ...
def empty_cache() -> None: ...
