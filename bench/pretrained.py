"""Times a pretrained Llama model on the CPU: prefill and decoding beside llama.cpp, and a LoRA step beside PEFT.

The peers have dense attention. spantrain is timed with dense and with Superlinear attention.
"""

import argparse
import json
import os
import random
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from huggingface_hub import snapshot_download

from contenders import Spantrain, parse_lengths, short
from llama_cpp_peer import LlamaCpp, write_gguf
from peft_peer import LORA_RANK, PeftStep
from timing import positive, processor_name

GIB = 1 << 30
KINDS = ("dense", "superlinear")
TRIAL_LENGTH = 2048  # where a peer's settings are compared


def rounds_at(length: int) -> int:
    return 3 if length <= 4096 else 1


def compare_inference(ours: Spantrain, model: Path, flags: dict[str, str], lengths: list[int], scratch: Path) -> None:
    files = [write_gguf(model, scratch / f"{kind}.gguf", kind) for kind in ("f16", "bf16")]
    peers = [LlamaCpp(file, ours.threads, flash_attention) for file in files for flash_attention in (False, True)]
    trial = min(TRIAL_LENGTH, max(lengths))
    prefiller = max(peers, key=lambda peer: peer.prefill(trial))
    decoder = max(peers, key=lambda peer: peer.decode(trial))
    print(f"Tokens a second. llama.cpp is fastest at prefill on {prefiller.settings()},")
    print(f"and at decoding on {decoder.settings()}")
    print(f"{'':<20} {'llama.cpp':>10}" + "".join(f" {kind:>12} {'speed-up':>9}" for kind in KINDS))

    def our_rates(kind: str, length: int) -> tuple[float, float]:
        report = ours.bench(f"inference --model {shlex.quote(str(model))} --length {length} {flags[kind]}")
        return report["lengths"][-1]["prefill_tokens_per_s"], report["lengths"][-1]["decode_tokens_per_s"]

    for length in lengths:
        rounds = [
            [(prefiller.prefill(length), decoder.decode(length)), *(our_rates(kind, length) for kind in KINDS)]
            for _ in range(rounds_at(length))
        ]
        for part, work in enumerate(("prefill of", "decoding after")):
            theirs, *own = (max(rates[part] for rates in side) for side in zip(*rounds, strict=True))
            cells = "".join(f" {rate:>12.1f} {rate / theirs:>8.2f}x" for rate in own)
            print(f"{f'{work} {short(length)}':<20} {theirs:>10.1f}{cells}", flush=True)


def write_lora_recipe(model: Path, length: int, scratch: Path) -> Path:
    """One row of text that is longer than the stage, so every token carries loss."""
    text = " ".join(str(random.randrange(10**6)) for _ in range(length))
    (scratch / "rows.jsonl").write_text(json.dumps({"text": text}) + "\n")
    recipe = {
        "model": {"from": str(model)},
        "lora": {"rank": LORA_RANK},
        "data": {"file": "rows.jsonl", "overlong": "truncate"},
        "stages": [{"length": length, "steps": 1}],
    }
    (scratch / "lora.yaml").write_text(json.dumps(recipe))
    return scratch / "lora.yaml"


def compare_lora(ours: Spantrain, model: Path, flags: dict[str, str], lengths: list[int], scratch: Path) -> None:
    peers = [PeftStep(str(model), ours.threads, precision) for precision in ours.peer_precisions()]
    peer = min(peers, key=lambda each: each.measure(min(TRIAL_LENGTH, *lengths))[0])
    print(f"A LoRA step with loss on every token, and its peak resident memory. PEFT has {peer.precision}, its fastest")
    print(f"{'length':>8} {'PEFT':>20}" + "".join(f" {kind:>20} {'speed-up':>9}" for kind in KINDS))

    def our_step(kind: str, recipe: Path, length: int) -> tuple[float, int]:
        report = ours.bench(f"step --recipe {shlex.quote(str(recipe))} --length {length} --repeats 2 {flags[kind]}")
        return report["step_s"], report["resident_bytes"]

    def cell(seconds: float, resident: int) -> str:
        return f" {f'{seconds:.2f} s, {resident / GIB:.1f} GiB':>20}"

    for length in lengths:
        recipe = write_lora_recipe(model, length, scratch)
        theirs = peer.measure(length)
        own = [our_step(kind, recipe, length) for kind in KINDS]
        cells = "".join(f"{cell(*step)} {theirs[0] / step[0]:>8.2f}x" for step in own)
        print(f"{short(length):>8}{cell(*theirs)}{cells}", flush=True)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./run bench pretrained", description=__doc__)
    parser.add_argument("--program", type=Path, default=Path("build/spantrain"), help="the spantrain to time")
    parser.add_argument(
        "--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="a folder or a Hub name; default: %(default)s"
    )
    parser.add_argument("--only", choices=["inference", "lora"], help="default: both")
    parser.add_argument("--lengths", type=parse_lengths, help="default: 128,2k,32k for inference, and 4k for LoRA")
    parser.add_argument("--threads", type=positive, default=len(os.sched_getaffinity(0)), help="default: every core")
    parser.add_argument("--precision", choices=["auto", "fp32", "bf16"], default="auto", help="of spantrain and PEFT")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of the Superlinear model"
    )
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    if options.only != "lora" and not shutil.which("llama-bench"):
        sys.exit("llama-bench is not on the PATH; install llama.cpp (conda-forge has it), or give --only lora")
    model = Path(options.model).resolve()
    if not model.is_dir():
        model = Path(snapshot_download(options.model, allow_patterns=["*.json", "*.safetensors"]))
    ours = Spantrain(options.program, options.threads, "cpu", options.precision)
    flags = {kind: f"--set attention.kind={kind}" for kind in KINDS}
    flags["superlinear"] += "".join(f" --set {shlex.quote(each)}" for each in options.set)
    print(f"{processor_name()}, threads: {options.threads}\n{ours.version()}; precision: {ours.precision}")
    random.seed(1)
    with tempfile.TemporaryDirectory() as scratch:
        if options.only != "lora":
            compare_inference(ours, model, flags, options.lengths or [128, 2048, 32768], Path(scratch))
        if options.only != "inference":
            compare_lora(ours, model, flags, options.lengths or [4096], Path(scratch))


if __name__ == "__main__":
    main()
