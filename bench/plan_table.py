#!/usr/bin/env python3
"""The table of docs/cluster.md: what `spantrain plan` estimates for Nemotron-3-Nano, with one sequence a rank.

Flags that are not listed here, such as --device or --set, go to `spantrain plan`.
"""

import argparse
import json
import subprocess
from pathlib import Path

from large_model import GIB


def cell(command: list[str | Path], length: str, ranks: int) -> str:
    stages = f"stages=[{{length: {length}, steps: 1, batch: {ranks}}}]"
    result = subprocess.run(
        [*command, "--ranks", str(ranks), "--set", stages], capture_output=True, text=True, check=False
    )
    if result.returncode:
        raise SystemExit(result.stderr)
    plan = json.loads(result.stdout)
    stage = plan["stages"][0]
    choices = plan["sharding"] + (", recompute" if stage["recompute"] else "")
    if stage["context_parallel"] > 1:
        choices += f", context_parallel {stage['context_parallel']}"
    if stage["chunk"]:
        choices += f", chunk {stage['chunk']}"
    return f"{stage['peak_bytes'] / GIB:.0f} GiB: {choices if stage['fits'] else 'does not fit'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("program", type=Path)
    parser.add_argument("--memory", default="68G", help="for a rank's tensors (default: 85%% of 80G)")
    options, flags = parser.parse_known_args()
    counts = (8, 16, 32, 64)
    print("| Recipe | Length |", " | ".join(f"{ranks} ranks" for ranks in counts), "|")
    print("|---" * (2 + len(counts)) + "|")
    for recipe in ("nano-extended", "nano-lora"):
        command = [options.program.resolve(), "plan", recipe, "--json", "--memory", options.memory, *flags]
        for length in ("4K", "64K"):
            print(f"| `{recipe}` | {length} |", " | ".join(cell(command, length, ranks) for ranks in counts), "|")


if __name__ == "__main__":
    main()
