"""spantrain's attention beside PyTorch's causal scaled_dot_product_attention, forward and backward."""

import time
from dataclasses import dataclass
from functools import partial

import torch

from contenders import Spantrain, best_of, rounds_and_repeats

HEADS = 8
KV_HEADS = 1
HEAD_DIM = 128
SHAPE = f"--heads {HEADS} --kv-heads {KV_HEADS} --head-dim {HEAD_DIM}"
DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16}
TRIAL_LENGTH = 2048  # where PyTorch's precisions and its two ways to share a KV head are compared


@dataclass(frozen=True)
class Sdpa:
    enable_gqa: bool  # or else the KV head is expanded to all query heads
    device: str
    precision: str

    def clock(self) -> float:
        if self.device == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter()

    def seconds_once(self, length: int) -> float:
        q, k, v = (
            torch.randn(1, heads, length, HEAD_DIM, dtype=DTYPES[self.precision], device=self.device).requires_grad_()
            for heads in (HEADS, KV_HEADS, KV_HEADS)
        )
        d_out = torch.randn_like(q)
        start = self.clock()
        if not self.enable_gqa:
            k, v = k.expand_as(q), v.expand_as(q)
        out = torch.nn.functional.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=self.enable_gqa)
        out.backward(d_out)
        return self.clock() - start

    def seconds(self, length: int, repeats: int) -> float:
        best = min(self.seconds_once(length) for _ in range(repeats))
        torch.cuda.empty_cache()  # spantrain's turn needs the memory
        return best


def fastest_sdpa(ours: Spantrain) -> Sdpa:
    """Also warms PyTorch up."""
    peers = [Sdpa(gqa, ours.device, precision) for gqa in (True, False) for precision in ours.peer_precisions()]
    times = best_of(3, *(partial(peer.seconds, TRIAL_LENGTH, 1) for peer in peers))
    return peers[times.index(min(times))]


def compare_attention(ours: Spantrain, lengths: list[int], dense_up_to: int) -> None:
    peer = fastest_sdpa(ours)
    print(f"Attention: {HEADS} heads, {KV_HEADS} KV head, size {HEAD_DIM}, forward + backward, best time")
    print(f"PyTorch has {peer.precision} and enable_gqa={peer.enable_gqa}, its fastest settings")
    ways = {"Superlinear s": "", "our dense s": "--set attention.kind=dense", "lopsided s": "--routing lopsided"}
    print(f"{'length':>8} {'PyTorch s':>10}" + "".join(f" {name:>14} {'speed-up':>9}" for name in ways))
    digits = 5 if ours.device == "cuda" else 3
    for length in lengths:
        rounds, repeats = rounds_and_repeats(length, ours.device)
        flags = f"attention --length {length} {SHAPE} --repeats {repeats}"
        timed = [name for name in ways if length <= dense_up_to or "dense" not in name]
        contenders = [partial(ours.seconds, f"{flags} {ways[name]}") for name in timed]
        peer_time, *our_times = best_of(rounds, partial(peer.seconds, length, repeats), *contenders)
        cells = {
            name: f" {each:>14.{digits}f} {peer_time / each:>8.2f}x"
            for name, each in zip(timed, our_times, strict=True)
        }
        print(f"{length:>8} {peer_time:>10.{digits}f}" + "".join(cells.get(name, " " * 25) for name in ways))
