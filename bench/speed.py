"""Times spantrain beside PyTorch and transformers: attention, the Mamba-2 mixer, and a whole step with its memory.

Both sides run on a GPU if both can, and else on the CPU. Each takes its fastest precision by default.
"""

import argparse
import io
import os
import subprocess
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch
import transformers

import model
from attention import DTYPES, compare_attention
from contenders import Spantrain, parse_length, parse_lengths
from timing import positive, processor_name

PARTS = ["attention", "step", "kernels", "threads", "memory"]
OF_THE_CPU = ["threads", "memory"]


def why_no_gpu(program: Path) -> str:
    """Empty if both sides can use one."""
    if not torch.cuda.is_available():
        return "PyTorch finds no GPU"
    trial = [str(program), "bench", "linear", "--length", "1", "--device", "cuda"]
    done = subprocess.run(trial, capture_output=True, text=True, check=False)
    return f"spantrain cannot use the GPU ({done.stderr.strip()})" if done.returncode else ""


def choose_device(wanted: str, program: Path) -> str:
    if wanted == "cpu":
        return "cpu"
    reason = why_no_gpu(program)
    if reason and wanted == "cuda":
        sys.exit(f"--device cuda: {reason}")
    if reason:
        print(f"Using the CPU, since {reason}", file=sys.stderr)
    return "cpu" if reason else "cuda"


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./run bench", description=__doc__)
    parser.add_argument("--program", type=Path, default=Path("build/spantrain"), help="the spantrain to time")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    parser.add_argument("--lengths", type=parse_lengths, default="4k,16k,64k", help="default: %(default)s")
    parser.add_argument("--threads", type=positive, default=len(os.sched_getaffinity(0)), help="default: every core")
    parser.add_argument("--device", choices=["auto", "cpu", "cuda"], default="auto", help="default: %(default)s")
    parser.add_argument("--precision", choices=["auto", *DTYPES], default="auto", help="default: each side's fastest")
    parser.add_argument("--no-compile", action="store_true", help="do not try torch.compile on the whole step")
    parser.add_argument(
        "--dense-up-to",
        type=parse_length,
        default="16k",
        metavar="LENGTH",
        help="the longest at which to time spantrain's dense attention too; default: %(default)s",
    )
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # the next row may take minutes
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    device = choose_device(options.device, options.program)
    ours = Spantrain(options.program, options.threads, device, options.precision)
    print(torch.cuda.get_device_name() if device == "cuda" else f"{processor_name()}, threads: {options.threads}")
    print(f"{ours.version()}; PyTorch {torch.__version__}; transformers {transformers.__version__}")
    print(f"spantrain has precision: {ours.precision}")

    peer = cache(lambda: model.fastest_transformers(ours))
    parts: dict[str, Callable[[], None]] = {
        "attention": lambda: compare_attention(ours, options.lengths, options.dense_up_to),
        "step": lambda: model.compare_times(ours, peer(), options.lengths, not options.no_compile),
        "kernels": lambda: model.show_kernels(ours, min(options.lengths)),
        "threads": lambda: model.compare_threads(ours, min(options.lengths)),
        "memory": lambda: model.compare_memory(ours, peer(), options.lengths),
    }
    for name, part in parts.items():
        if name in options.only and (device == "cpu" or name not in OF_THE_CPU):
            print()
            part()


if __name__ == "__main__":
    main()
