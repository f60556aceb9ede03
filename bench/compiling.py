"""torch.compile for the peers. It compiles each kind of layer once, where compiling the whole model would repeat it."""

import signal
import sys
from collections.abc import Callable
from types import FrameType

import torch
from transformers.modeling_layers import GradientCheckpointingLayer

COMPILE_SECONDS = 600


def compile_layers(model: torch.nn.Module, dynamic: bool) -> None:
    for module in model.modules():
        if isinstance(module, GradientCheckpointingLayer):
            module.compile(dynamic=dynamic)


def finishes(first_step: Callable[[], object]) -> bool:
    """Runs the step that compiles, and gives up on it if that fails or takes too long."""

    def give_up(_signal: int, _frame: FrameType | None) -> None:
        raise TimeoutError(f"it took more than {COMPILE_SECONDS} s")

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(COMPILE_SECONDS)
    try:
        first_step()
    except (TimeoutError, RuntimeError) as error:
        print(f"torch.compile is left out: {str(error).partition(chr(10))[0]}", file=sys.stderr)
        return False
    finally:
        signal.alarm(0)
    return True
