"""Times spantrain's attention beside PyTorch's causal scaled_dot_product_attention: forward and backward, fp32."""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch

from timing import positive, processor_name

HEADS = 8
KV_HEADS = 1
HEAD_DIM = 128
TRIAL_LENGTH = 2048  # where PyTorch's two ways to share a KV head are compared


def parse_lengths(text: str) -> list[int]:
    lengths = []
    for word in text.lower().split(","):
        match = re.fullmatch(r"([1-9][0-9]*)([km]?)", word.strip())
        if not match:
            raise argparse.ArgumentTypeError(f"'{word}' is not a length such as 4096, 4k or 1M")
        lengths.append(int(match[1]) * {"": 1, "k": 1 << 10, "m": 1 << 20}[match[2]])
    return lengths


@dataclass(frozen=True)
class Spantrain:
    program: Path
    threads: int

    def output(self, *arguments: str) -> str:
        done = subprocess.run([self.program, *arguments], capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(f"{self.program} {' '.join(arguments)} failed: {done.stderr.strip()}")
        return done.stdout.strip()

    def seconds(self, kind: str, length: int, repeats: int) -> float:
        shape = f"--length {length} --heads {HEADS} --kv-heads {KV_HEADS} --head-dim {HEAD_DIM}"
        flags = f"--device cpu --threads {self.threads} --repeats {repeats} --set attention.kind={kind} --json"
        times = json.loads(self.output("bench", "attention", *shape.split(), *flags.split()))
        return float(times["forward_s"] + times["backward_s"])


@dataclass(frozen=True)
class PyTorch:
    enable_gqa: bool  # or else the KV head is expanded to all query heads

    def seconds_once(self, length: int) -> float:
        q, k, v = (torch.randn(1, heads, length, HEAD_DIM, requires_grad=True) for heads in (HEADS, KV_HEADS, KV_HEADS))
        d_out = torch.randn_like(q)
        start = time.perf_counter()
        if not self.enable_gqa:
            k, v = k.expand_as(q), v.expand_as(q)
        out = torch.nn.functional.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=self.enable_gqa)
        out.backward(d_out)
        return time.perf_counter() - start

    def seconds(self, length: int, repeats: int) -> float:
        return min(self.seconds_once(length) for _ in range(repeats))


def best_of(rounds: int, *contenders: Callable[[], float]) -> list[float]:
    """Each contender's best time. They take turns, so that a slow spell of the machine falls on all alike."""
    times = [[contender() for contender in contenders] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def fastest_pytorch() -> PyTorch:
    """Also warms PyTorch up."""
    grouped, expanded = best_of(
        3, lambda: PyTorch(True).seconds(TRIAL_LENGTH, 1), lambda: PyTorch(False).seconds(TRIAL_LENGTH, 1)
    )
    return PyTorch(enable_gqa=grouped <= expanded)


def compare(ours: Spantrain, peer: PyTorch, length: int, dense_up_to: int) -> str:
    rounds, repeats = (3, 2) if length <= 8192 else (2, 1) if length <= 16384 else (1, 1)
    contenders = [lambda: peer.seconds(length, repeats), lambda: ours.seconds("superlinear", length, repeats)]
    if length <= dense_up_to:
        contenders.append(lambda: ours.seconds("dense", length, repeats))
    peer_time, *our_times = best_of(rounds, *contenders)
    return f"{length:>8} {peer_time:>10.3f}" + "".join(
        f" {each:>14.3f} {peer_time / each:>8.2f}x" for each in our_times
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run bench", description=__doc__)
    parser.add_argument("--program", type=Path, default=Path("build/spantrain"), help="the spantrain to time")
    parser.add_argument("--lengths", type=parse_lengths, default="4k,16k,64k", help="default: %(default)s")
    parser.add_argument("--threads", type=positive, default=len(os.sched_getaffinity(0)), help="default: every core")
    parser.add_argument(
        "--dense-up-to",
        type=lambda text: max(parse_lengths(text)),
        default="16k",
        metavar="LENGTH",
        help="the longest at which to time spantrain's dense attention too; default: %(default)s",
    )
    options = parser.parse_args()

    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    ours = Spantrain(options.program, options.threads)
    peer = fastest_pytorch()
    print(f"{processor_name()}, threads: {options.threads}")
    print(f"{ours.output('--version')}; PyTorch {torch.__version__}, enable_gqa={peer.enable_gqa} (its faster way)")
    print(f"{HEADS} heads, {KV_HEADS} KV head, size {HEAD_DIM}, fp32, forward + backward, best time\n")
    print(f"{'length':>8} {'PyTorch s':>10} {'Superlinear s':>14} {'speed-up':>9} {'our dense s':>14} {'speed-up':>9}")
    for length in options.lengths:
        sys.stdout.flush()  # the next row may take minutes
        print(compare(ours, peer, length, options.dense_up_to))


if __name__ == "__main__":
    main()
