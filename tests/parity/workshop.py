"""What the checks share: the program, a scratch folder, some text, and a small run that trained a tokenizer on it."""

import json
import random
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from safetensors.torch import load_file

from tests.parity.models import SIZES, Sample
from tests.parity.verdict import Tensors

WORDS = "the a magic number of span window anchor key is hidden in 7 42 1984 naïve Ελλάδα 東京 , . ?"


@dataclass
class Workshop:
    program: Path
    scratch: Path
    seed: int
    outside: Path | None  # SPANTRAIN_TEST_DATA

    def new_path(self, name: str) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch), name)

    def write(self, name: str, text: str) -> Path:
        path = self.new_path(name)
        path.write_bytes(text.encode())
        return path

    def outside_file(self, name: str) -> Path | None:
        return self.outside / name if self.outside and (self.outside / name).exists() else None

    def prose(self, words: int) -> str:
        return " ".join(random.Random(f"{self.seed} {words}").choices(WORDS.split(), k=words))

    def text_rows(self, texts: list[str]) -> Path:
        return self.write("rows.jsonl", "".join(json.dumps({"text": text}) + "\n" for text in texts))

    def spantrain(self, *arguments: str | Path) -> str:
        done = subprocess.run([self.program, *arguments], capture_output=True, check=False)
        if done.returncode:
            raise RuntimeError(f"spantrain {arguments[0]} exited with {done.returncode}: {done.stderr.decode()}")
        return done.stdout.decode()

    def probe(self, model: str | Path, sample: Sample, *flags: str) -> Tensors:
        request = self.write("input.json", json.dumps(vars(sample)))
        out = self.new_path("probe.safetensors")
        self.spantrain("probe", model, "--input", request, "--out", out, "--threads", "1", *flags)
        return dict(load_file(out))

    def export(self, model: Path, *flags: str) -> Path:
        out = self.new_path("export")
        self.spantrain("export", model, "--out", out, *flags)
        return out

    def train(self, recipe: dict[str, object], *flags: str, run: Path | None = None) -> Path:
        run = run or self.new_path("run")
        path = self.write("recipe.yaml", json.dumps({"seed": self.seed} | recipe))  # JSON is YAML
        self.spantrain("train", path, "--out", run, "--threads", "1", *flags)
        return run

    @cached_property
    def own_run(self) -> Path:
        """Superlinear and with experts, from scratch: nothing in it came from transformers."""
        return self.train(
            {
                "model": SIZES | {"hybrid_override_pattern": "M*E-", "init_scheme": "fan_in", "initializer_range": 1},
                "attention": {"window": 24},
                "data": {"file": str(self.text_rows([self.prose(words) for words in range(30, 50)]))},
                "stages": [{"length": 256, "steps": 3, "batch": 2}],
            }
        )

    @cached_property
    def own_tokenizer(self) -> Path:
        return self.export(self.own_run) / "tokenizer.json"
