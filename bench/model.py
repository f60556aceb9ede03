"""nano-mini's Mamba mixer and whole step beside transformers': their time, and the step's memory."""

import json
import sys
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from statistics import median

from compiling import finishes
from contenders import Report, Spantrain, best_of, output_of, rounds_and_repeats, short
from peer import Transformers

GIB = 1 << 30
MIXER_LENGTH = 4096
LONGEST_PEER_STEP = 16384  # at 64K it would need some 28 GiB
EVERY_ROW = "--set skip_unread_rows=false"


def fastest_transformers(ours: Spantrain) -> Transformers:
    """Also warms it up."""
    candidates = []
    for precision in ours.peer_precisions():
        chunked = (Transformers(ours.threads, ours.device, precision, chunk_size) for chunk_size in (32, 64, 128, 256))
        peer = min(chunked, key=lambda each: each.seconds(each.mixer_pass(MIXER_LENGTH), 2))
        candidates += [replace(peer, experts=experts) for experts in ("eager", "grouped_mm")]
    peer = min(candidates, key=lambda each: each.seconds(each.training_step(2048, 8), 2))
    settings = f"{peer.precision}, chunk_size={peer.chunk_size} and {peer.experts} experts"
    print(f"transformers has {settings}, its fastest settings")
    return peer


def row(work: str, peer: float, ours: float) -> str:
    return f"{work:<44} {peer:>14.3f} {ours:>12.3f} {peer / ours:>8.2f}x"


def step_flags(length: int, repeats: int = 1) -> str:
    return f"step --recipe nano-mini --length {length} --repeats {repeats}"


def shape_of(our_step: Report) -> tuple[int, int]:
    """A sample falls a little short of its length, and the peer's is as long as ours."""
    return our_step["tokens"], our_step["loss_rows"]


def peer_memory(peer: Transformers, shape: tuple[int, int]) -> int:
    return output_of([sys.executable, Path(__file__).with_name("peer.py"), json.dumps([asdict(peer), shape])])[1]


def compare_times(ours: Spantrain, peer: Transformers, lengths: list[int], try_compiling: bool) -> None:
    print(
        f"{'nano-mini, forward + backward, best time':<44} {'transformers s':>14} {'spantrain s':>12} {'speed-up':>9}"
    )
    our_mixer = partial(ours.seconds, f"mamba --length {MIXER_LENGTH} --heads 8 --head-dim 64 --repeats 3")
    times = best_of(3, partial(peer.seconds, peer.mixer_pass(MIXER_LENGTH), 3), our_mixer)
    print(row(f"Mamba-2 mixer, {short(MIXER_LENGTH)}", *times))
    for length in (each for each in lengths if each <= LONGEST_PEER_STEP):
        rounds, repeats = rounds_and_repeats(length, ours.device)
        skipping = ours.bench(step_flags(length, repeats))
        every_row = partial(ours.seconds, f"{step_flags(length, repeats)} {EVERY_ROW}")
        steps = [peer.training_step(*shape_of(skipping))]
        if try_compiling and finishes(compiled := replace(peer, compiled=True).training_step(*shape_of(skipping))):
            steps.append(compiled)
        our_time, *peer_times = best_of(rounds, every_row, *(partial(peer.seconds, step, repeats) for step in steps))
        peer_time = min(peer_times)
        if len(peer_times) > 1:
            print(f"transformers takes {peer_times[0]:.3f} s without torch.compile, and {peer_times[1]:.3f} s with it")
        print(row(f"Whole step, {short(length)}, every row", peer_time, our_time))
        print(row(f"Whole step, {short(length)}, unread rows skipped", peer_time, skipping["step_s"]))


def compare_memory(ours: Spantrain, peer: Transformers, lengths: list[int]) -> None:
    print("Peak resident memory of that step, every row")
    print(f"{'length':>8} {'transformers':>14} {'checkpointing':>14} {'spantrain':>14} {'recompute':>14}")
    for length in (each for each in lengths if each >= LONGEST_PEER_STEP):
        peaks = [0] * 3
        recomputed = ours.bench(f"{step_flags(length)} {EVERY_ROW} --set recompute=true")
        if length <= LONGEST_PEER_STEP:
            peaks = [peer_memory(replace(peer, checkpointing=on), shape_of(recomputed)) for on in (False, True)]
            peaks.append(ours.bench(f"{step_flags(length)} {EVERY_ROW} --set recompute=false")["resident_bytes"])
        cells = (f"{peak / GIB:.2f} GiB" if peak else "" for peak in [*peaks, recomputed["resident_bytes"]])
        print(f"{short(length):>8}" + "".join(f" {cell:>14}" for cell in cells))


def show_kernels(ours: Spantrain, length: int) -> None:
    print(f"The kernels of that step, {short(length)}")
    print(output_of(ours.command(f"{step_flags(length, 3)} {EVERY_ROW} --profile"))[0])


def compare_threads(ours: Spantrain, length: int) -> None:
    """Each gain is the median of pairs of runs: the best of each side could be from different spells of the machine."""
    one, two = replace(ours, threads=1), replace(ours, threads=2)
    product = "linear --length 12k --heads 15 --head-dim 128 --repeats 2"
    step = f"{step_flags(length, 2)} {EVERY_ROW}"
    rounds = [[one.seconds(flags) / two.seconds(flags) for flags in (product, step)] for _ in range(3)]
    of_product, of_step = (median(gains) for gains in zip(*rounds, strict=True))
    print("Speed-up from a second thread")
    print(f"{'A large matrix product':<32} {of_product:.2f}x")
    print(f"{f'The step, {short(length)}, every row':<32} {of_step:.2f}x")
