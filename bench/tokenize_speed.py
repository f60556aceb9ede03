"""Times spantrain's tokenizer beside the tokenizers library on the same text: one thread each, and the same ids."""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

from timing import positive, processor_name

PIECE_SIZES = (1_000, 30_000)  # the library is quicker on a batch of pieces than on one long text
STAGES = ("loading", "encoding", "whole process")


def run(*command: str | Path) -> tuple[str, float]:
    """Each time is of a new process, so no cache is warm."""
    one_thread = os.environ | {"TOKENIZERS_PARALLELISM": "false", "RAYON_NUM_THREADS": "1"}
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=one_thread)
    if done.returncode:
        sys.exit(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout, time.perf_counter() - start


def read_texts(path: Path) -> str:
    files = sorted(file for file in path.rglob("[!.]*") if file.is_file()) if path.is_dir() else [path]
    return "\n".join(file.read_bytes().decode() for file in files)


def cut(text: str, size: int) -> list[str]:
    """Between two words, where no token is likely to reach across."""
    return re.findall(rf".{{{size},}}?(?<=[a-z])(?= [a-z])|.+", text, re.DOTALL)


def time_ours(program: Path, tokenizer: Path, text: Path) -> tuple[list[int], list[float]]:
    stages = run(program.parent / "bench/tokenize_once", tokenizer, text)[0]
    ids, whole = run(program, "tokenize", "--tokenizer", tokenizer, text)
    return json.loads(ids), [*map(float, stages.split()), whole]


def time_library(tokenizer: Path, pieces: list[str], scratch: Path) -> tuple[list[int], list[float]]:
    texts, ids = scratch / "texts.json", scratch / "ids.json"
    texts.write_text(json.dumps(pieces))
    stages, whole = run(sys.executable, Path(__file__).with_name("tokenize_once.py"), tokenizer, texts, ids)
    return json.loads(ids.read_text()), [*map(float, stages.split()), whole]


def compare(program: Path, tokenizer: Path, text: str, rounds: int, scratch: Path) -> None:
    (scratch / "text.txt").write_bytes(text.encode())
    ways = [[text], *(cut(text, size) for size in PIECE_SIZES)]
    ours, theirs = [], []
    for _ in range(rounds):  # by turns, so that a slow spell of the machine falls on both
        for pieces in ways:
            our_ids, our_times = time_ours(program, tokenizer, scratch / "text.txt")
            their_ids, their_times = time_library(tokenizer, pieces, scratch)
            ours.append(our_times)
            if their_ids == our_ids:
                theirs.append(their_times)
            elif len(pieces) == 1:
                sys.exit("the ids differ")
    print(f"{len(text.encode()):,} bytes, {len(our_ids):,} tokens, the same ids; best times\n")
    print(f"{'':<14} {'tokenizers s':>13} {'spantrain s':>12} {'speed-up':>9}")
    for at, stage in enumerate(STAGES):
        their_best, our_best = (min(times[at] for times in side) for side in (theirs, ours))
        print(f"{stage:<14} {their_best:>13.3f} {our_best:>12.3f} {their_best / our_best:>8.1f}x")


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run bench tokenize", description=__doc__)
    parser.add_argument("text", type=Path, help="a UTF-8 file, or a folder of them")
    parser.add_argument("--tokenizer", type=Path, required=True, help="a tokenizer.json, or its folder")
    parser.add_argument("--program", type=Path, default=Path("build/spantrain"), help="the spantrain to time")
    parser.add_argument("--rounds", type=positive, default=3, help="default: %(default)s")
    options = parser.parse_args()
    tokenizer = options.tokenizer / "tokenizer.json" if options.tokenizer.is_dir() else options.tokenizer
    try:
        text = read_texts(options.text)
    except (OSError, UnicodeDecodeError) as error:
        parser.error(f"{options.text}: {error}")
    if not text:
        parser.error(f"{options.text} holds no text")

    print(f"{processor_name()}, one thread; tokenizers {version('tokenizers')}")
    with tempfile.TemporaryDirectory() as scratch:
        compare(options.program, tokenizer, text, options.rounds, Path(scratch))


if __name__ == "__main__":
    main()
