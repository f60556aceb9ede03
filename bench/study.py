#!/usr/bin/env python3
"""Which parts of the method matter: the demo's model in several variants, all from one dense base a seed.

Run it again with the same flags to go on after an interruption. OUT/results.md has the table and the heat maps.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from study_page import Cells, write_page

Settings = dict[str, object]

# The stages of recipes/demo.yaml.
BASE, ROUTE, REMEMBER, PAPER = range(2), 2, range(3, 6), range(6, 11)
SHORT = [ROUTE, *REMEMBER]
ROUTE_STEPS = 600  # a goal would give each variant another number of tokens

TASKS = ["niah_single_1", "niah_single_2", "niah_multikey_1"]


def in_stages(stages: range | list[int], key: str, value: object) -> Settings:
    return {f"stages.{stage}.{key}": value for stage in stages}


@dataclass(frozen=True)
class Variant:
    name: str
    label: str
    settings: Settings

    def branches(self) -> bool:
        """Whether it differs only in the paper's stages, so that the short ones need to be trained only once."""
        return all(key.startswith(tuple(f"stages.{stage}." for stage in PAPER)) for key in self.settings)


NO_SPANS = {"attention.top_k": 0, "attention.router_loss": "none"} | in_stages(SHORT, "attention", "{}")
VARIANTS = [
    Variant("extended", "Extended, `needle`: the demo", {}),
    Variant("dense", "Dense", {"attention.kind": "dense"}),
    Variant("window", "Window only", NO_SPANS),
    Variant(
        "mamba", "Mamba only: a window of one key", NO_SPANS | {"attention.window": 1, "attention.search_exponent": 1}
    ),
    Variant("baseline", "Baseline", in_stages(PAPER, "attention", "{backward_factor: 2, forward_factor: 0}")),
    Variant("gate", "Gate only", {"attention.router_loss": "none"}),
    Variant("distill", "`distill`", {"attention.router_loss": "distill"}),
    Variant(
        "halves",
        "Without the (1/3, 2/3) exponents",
        in_stages(REMEMBER, "attention", "{window: 48, backward_factor: 2, forward_factor: 1}"),
    ),
    Variant("0.54", "Exponents 0.54", in_stages(PAPER, "attention", "{search_exponent: 0.54, span_exponent: 0.54}")),
    Variant("three-steps", "N = 3", in_stages(PAPER, "attention.search_steps", 3)),
]


def flags_of(settings: Settings) -> list[str]:
    return [f"--set={key}={value}" for key, value in settings.items()]


class Study:
    def __init__(self, options: argparse.Namespace) -> None:
        self.program: Path = options.program
        self.out: Path = options.out
        self.seeds: list[int] = options.seeds
        self.variants = [variant for variant in VARIANTS if variant.name in options.only]
        self.lengths: str = options.lengths
        self.samples: int = options.samples
        self.steps: int | None = options.steps
        self.jobs: set[subprocess.Popen[bytes]] = set()
        self.stopping = threading.Event()

    def folder(self, seed: int, name: str) -> Path:
        return self.out / f"seed-{seed}" / name

    def cut_short(self, stages: range | list[int]) -> Settings:
        return in_stages(stages, "steps", self.steps) if self.steps else {}

    def base_settings(self, seed: int) -> Settings:
        return {"seed": seed, "eval": "null"} | self.cut_short(BASE) | in_stages([*SHORT, *PAPER], "steps", 0)

    def shared_settings(self, seed: int) -> Settings:
        # Another seed than the base's, or the samples would start with those that it saw.
        settings: Settings = {"model.from": self.folder(seed, "base") / "export", "seed": 1000 + seed}
        settings |= {"checkpoint.keep": 1} | in_stages(BASE, "steps", 0)
        settings |= {f"stages.{ROUTE}.until": "null", f"stages.{ROUTE}.steps": ROUTE_STEPS}
        settings |= {"eval.tasks": ",".join(TASKS), "eval.lengths": self.lengths, "eval.samples": self.samples}
        return settings | self.cut_short([*SHORT, *PAPER])

    def train(self, folder: Path, settings: Settings, branch_of: Path | None = None) -> bool:
        """A run that is complete ends at once."""
        if self.stopping.is_set():
            return False
        folder.parent.mkdir(parents=True, exist_ok=True)
        log = folder.parent / f"{folder.name}.log"
        command = [str(self.program), "train", "demo", "--out", str(folder), "--threads", "1", *flags_of(settings)]
        has_begun = any(folder.glob("checkpoints/*.h5"))
        command += ["--resume"] if branch_of is None or has_begun else ["--resume", str(branch_of)]
        with log.open("ab") as stream, subprocess.Popen(command, stdout=stream, stderr=stream) as job:
            self.jobs.add(job)
            status = job.wait()
            self.jobs.discard(job)
        print(f"{folder}: {'done' if status == 0 else f'ended with status {status}; see {log}'}", file=sys.stderr)
        return status == 0

    def stop(self, *_: object) -> None:
        self.stopping.set()
        for job in list(self.jobs):
            job.terminate()

    def run(self, jobs: int) -> bool:
        def train_shared(seed: int) -> bool:
            if not self.train(self.folder(seed, "base"), self.base_settings(seed)):
                return False
            short_only: Settings = {"eval": "null"} | in_stages(PAPER, "steps", 0)
            is_needed = any(variant.branches() for variant in self.variants)
            return not is_needed or self.train(self.folder(seed, "short"), self.shared_settings(seed) | short_only)

        def train_variant(seed: int, variant: Variant) -> bool:
            branch_of = self.folder(seed, "short") if variant.branches() else None
            return self.train(self.folder(seed, variant.name), self.shared_settings(seed) | variant.settings, branch_of)

        with ThreadPoolExecutor(jobs) as pool:
            if not all(list(pool.map(train_shared, self.seeds))):
                return False
            runs = [pool.submit(train_variant, seed, variant) for variant in self.variants for seed in self.seeds]
        return all(run.result() for run in runs)

    def write_page(self) -> Path:
        def cells(seed: int, variant: Variant) -> Cells:
            scores = self.folder(seed, variant.name) / "eval" / "scores.json"
            return list(json.loads(scores.read_text())["cells"]) if scores.exists() else []

        results = {variant.label: [cells(seed, variant) for seed in self.seeds] for variant in self.variants}
        notes = [f"Seeds: {', '.join(map(str, self.seeds))}. Samples a cell: {self.samples}."]
        notes += [f"**A trial: every stage was cut to {self.steps} steps.**"] if self.steps else []
        return write_page(self.out, results, TASKS, notes)


def main() -> int:
    names = [variant.name for variant in VARIANTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--out", type=Path, default=Path("runs/study"), help="default: %(default)s")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2], help="default: 1 2")
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="the variants to train")
    parser.add_argument("--lengths", default="4k,16k,64k", help="to evaluate at; default: %(default)s")
    parser.add_argument("--samples", type=int, default=5, help="for each task, length and depth; default: 5")
    parser.add_argument("--steps", type=int, help="cut every stage to this many steps, for a trial")
    parser.add_argument(
        "--jobs", type=int, default=len(os.sched_getaffinity(0)), help="runs at a time, one thread each"
    )
    options = parser.parse_args()
    if options.jobs < 1 or len(set(options.seeds)) < len(options.seeds):
        parser.error("--jobs must be 1 or more, and --seeds must differ")

    study = Study(options)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, study.stop)
    complete = study.run(options.jobs)
    print(study.write_page())
    if not complete:
        print("The study is not complete. The same command goes on with it.", file=sys.stderr)
    return 0 if complete else 1


if __name__ == "__main__":
    sys.exit(main())
