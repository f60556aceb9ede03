"""How the benchmarks run spantrain, and how the two sides take turns."""

import argparse
import json
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Report = dict[str, Any]


def parse_lengths(text: str) -> list[int]:
    lengths = []
    for word in text.lower().split(","):
        match = re.fullmatch(r"([1-9][0-9]*)([km]?)", word.strip())
        if not match:
            raise argparse.ArgumentTypeError(f"'{word}' is not a length such as 4096, 4k or 1M")
        lengths.append(int(match[1]) * {"": 1, "k": 1 << 10, "m": 1 << 20}[match[2]])
    return lengths


def parse_length(text: str) -> int:
    return max(parse_lengths(text))


def short(length: int) -> str:
    for unit, size in (("M", 1 << 20), ("K", 1 << 10)):
        if length % size == 0:
            return f"{length // size}{unit}"
    return str(length)


def output_of(command: Sequence[str | Path]) -> tuple[str, int]:
    """What a command prints, and its peak resident bytes.

    GNU time measures them, since a child of this process would start with this one's peak as its own.
    """
    done = subprocess.run(["time", "--format=\\n%M", *command], capture_output=True, text=True, check=False)
    errors, _, kibibytes = done.stderr.rstrip().rpartition("\n")
    if done.returncode:
        sys.exit(f"{shlex.join(map(str, command))} failed: {errors.strip()}")
    return done.stdout.strip(), int(kibibytes) * 1024


@dataclass(frozen=True)
class Spantrain:
    program: Path
    threads: int
    device: str = "cpu"
    precision: str = "fp32"

    def peer_precisions(self) -> list[str]:
        """Those among which a peer takes its fastest."""
        if self.precision != "auto":
            return [self.precision]
        return ["bf16"] if self.device == "cuda" else ["fp32", "bf16"]

    def version(self) -> str:
        return output_of([self.program, "--version"])[0].replace("\n", ", ")

    def command(self, flags: str) -> list[str | Path]:
        common = f"--device {self.device} --threads {self.threads} --set precision={self.precision}"
        return [self.program, "bench", *shlex.split(f"{flags} {common}")]

    def bench(self, flags: str) -> Report:
        printed, resident = output_of(self.command(f"{flags} --json"))
        return {**json.loads(printed), "resident_bytes": resident}

    def seconds(self, flags: str) -> float:
        report = self.bench(flags)
        return float(report["step_s"] if "step_s" in report else report["forward_s"] + report["backward_s"])


def best_of(rounds: int, *contenders: Callable[[], float]) -> list[float]:
    """Each contender's best time. They take turns, so that a slow spell of the machine falls on all alike."""
    times = [[contender() for contender in contenders] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def rounds_and_repeats(length: int, device: str) -> tuple[int, int]:
    """On a GPU, a process's first run also loads the kernels and grows the pool."""
    rounds, repeats = (5, 2) if length <= 8192 else (2, 1) if length <= 16384 else (1, 1)
    return rounds, 5 if device == "cuda" else repeats
