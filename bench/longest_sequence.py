#!/usr/bin/env python3
"""The table of docs/long-sequences.md: the longest sequence of Nemotron-3-Nano that `spantrain plan` can fit.

Flags that are not listed here, such as --device or --set, go to `spantrain plan`.
"""

import argparse
import json
import subprocess
from pathlib import Path

from large_model import GIB

UNIT = 128 * 1024  # tokens; lengths are multiples of it


def peak_bytes(command: list[str | Path], units: int) -> int:
    stages = f"stages=[{{length: {units * UNIT}, steps: 1}}]"
    result = subprocess.run([*command, "--set", stages], capture_output=True, text=True, check=False)
    if result.returncode:
        raise SystemExit(result.stderr)
    return int(json.loads(result.stdout)["stages"][0]["peak_bytes"])


def longest(command: list[str | Path], budget: int) -> str:
    """The peak is nearly linear in the length, so two plans give a guess, which further plans confirm or lower."""
    shorter, longer = peak_bytes(command, 4), peak_bytes(command, 8)
    slope = (longer - shorter) // 4
    units = 8 + (budget - longer) // slope
    while units > 0 and (excess := peak_bytes(command, units) - budget) > 0:
        units -= 1 + excess // slope
    if units <= 0:
        return "does not fit"
    return f"{units * 128}K" if units < 8 else f"{units * 10 // 8 / 10:g}M"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("program", type=Path)
    parser.add_argument("--gib", type=int, default=68, help="for a rank's tensors (default: 85%% of 80)")
    options, flags = parser.parse_known_args()
    print("| Recipe | `offload` | 1 GPU | 8 GPUs | 32 GPUs |\n|---|---|---|---|---|")
    for recipe, offload in (("nano-lora", "false"), ("nano-lora", "true"), ("nano-extended", "false")):
        command = [options.program.resolve(), "plan", recipe, "--json", "--memory=4096G", "--set=sharding=full"]
        command += ["--set=chunk=4k", "--set=recompute=true", f"--set=offload={offload}", *flags]
        cells = [
            longest([*command, f"--ranks={ranks}", f"--set=context_parallel={ranks}"], options.gib * GIB)
            for ranks in (1, 8, 32)
        ]
        print(f"| `{recipe}` | `{offload}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
