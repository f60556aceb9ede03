"""Times spantrain.torch.superlinear_attention beside `spantrain bench attention`, forward and backward, on the CPU."""

import argparse
import os
import time
from functools import partial
from pathlib import Path

import torch

from attention import DTYPES, HEAD_DIM, HEADS, KV_HEADS, SHAPE
from contenders import Spantrain, best_of, parse_lengths
from spantrain.torch import superlinear_attention
from timing import positive, processor_name

REPEATS = 2  # the first call of a process also grows the pool of scratch memory


def seconds_of_op(length: int, precision: str, transposed: bool) -> float:
    def draw(heads: int) -> torch.Tensor:
        x = torch.randn(1, length, heads, HEAD_DIM, dtype=DTYPES[precision]).transpose(1, 2)
        return x if transposed else x.contiguous()

    inputs = [draw(heads).requires_grad_() for heads in (HEADS, HEADS, KV_HEADS, KV_HEADS)]
    d_out = draw(HEADS)
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        torch.autograd.grad(superlinear_attention(*inputs), inputs, d_out)
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run bench op", description=__doc__)
    parser.add_argument("--program", type=Path, default=Path("build/spantrain"), help="the spantrain to time")
    parser.add_argument("--lengths", type=parse_lengths, default="4k,16k", help="default: %(default)s")
    parser.add_argument("--threads", type=positive, default=len(os.sched_getaffinity(0)), help="default: every core")
    parser.add_argument("--precisions", nargs="+", choices=DTYPES, default=list(DTYPES), help="default: both")
    parser.add_argument("--rounds", type=positive, default=2, help="default: %(default)s")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    print(f"{processor_name()}, threads: {options.threads}; PyTorch {torch.__version__}; {SHAPE}")
    print(
        f"{'length':>8} {'type':>5} {'bench s':>9} {'transposed s':>13} {'ratio':>6} {'contiguous s':>13} {'ratio':>6}"
    )
    for length in options.lengths:
        for precision in options.precisions:
            program = Spantrain(options.program, options.threads, "cpu", precision)
            bench, *ours = best_of(
                options.rounds,
                partial(program.seconds, f"attention --length {length} {SHAPE} --repeats {REPEATS}"),
                *(partial(seconds_of_op, length, precision, transposed) for transposed in (True, False)),
            )
            cells = "".join(f" {each:>13.3f} {each / bench:>6.2f}" for each in ours)
            print(f"{length:>8} {precision:>5} {bench:>9.3f}{cells}", flush=True)


if __name__ == "__main__":
    main()
