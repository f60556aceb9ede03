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
from dataclasses import replace
from functools import cache
from pathlib import Path

from huggingface_hub import snapshot_download

from contenders import Spantrain, parse_lengths, short
from llama_cpp_peer import LLAMA_BENCH, LlamaCpp, write_gguf
from peft_peer import LORA_RANK, PeftStep, steps_at
from timing import positive, processor_name

GIB = 1 << 30
KINDS = ("dense", "superlinear")
LONGEST_LLAMA_TRIAL = 2048  # longer prompts take the settings that were fastest here
PEFT_TRIAL_LENGTH = 1024


def rounds_at(length: int) -> int:
    return 3 if length <= 4096 else 1


def compare_inference(ours: Spantrain, model: Path, flags: dict[str, str], lengths: list[int], scratch: Path) -> None:
    files = [write_gguf(model, scratch / f"{kind}.gguf", kind) for kind in ("f16", "bf16")]
    peers = [LlamaCpp(file, ours.threads, flash_attention) for file in files for flash_attention in (False, True)]
    trial = cache(LlamaCpp.rates)
    print("Tokens a second, and llama.cpp's fastest settings")
    print(f"{'':<20} {'llama.cpp':>10}" + "".join(f" {kind:>12} {'speed-up':>9}" for kind in flags))

    def fastest_at(length: int, part: int) -> LlamaCpp:
        return max(peers, key=lambda peer: trial(peer, length)[part])

    def our_rates(kind: str, length: int) -> tuple[float, float]:
        work = f"inference --model {shlex.quote(str(model))} --length {length} --repeats 1"
        report = ours.bench(f"{work} {flags[kind]}")
        return report["lengths"][-1]["prefill_tokens_per_s"], report["lengths"][-1]["decode_tokens_per_s"]

    for length in lengths:
        fastest = [fastest_at(min(length, LONGEST_LLAMA_TRIAL), part) for part in (0, 1)]
        rounds = []
        for _ in range(rounds_at(length)):
            measured = {peer: peer.rates(length) for peer in set(fastest)}
            theirs = measured[fastest[0]][0], measured[fastest[1]][1]
            rounds.append([theirs, *(our_rates(kind, length) for kind in flags)])
        for part, work in enumerate(("prefill of", "decoding after")):
            best, *own = (max(rates[part] for rates in side) for side in zip(*rounds, strict=True))
            cells = "".join(f" {rate:>12.1f} {rate / best:>8.2f}x" for rate in own)
            print(f"{f'{work} {short(length)}':<20} {best:>10.1f}{cells}  {fastest[part].settings()}", flush=True)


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


def fastest_peft(ours: Spantrain, model: Path, try_compiling: bool) -> tuple[PeftStep, int]:
    """Also gives its resident bytes at the trial's length."""
    peers = [PeftStep(str(model), ours.threads, precision) for precision in ours.peer_precisions()]
    tried = {peer: peer.measure(PEFT_TRIAL_LENGTH) for peer in peers}
    if try_compiling:
        compiled = replace(min(tried, key=tried.__getitem__), compiled=True)
        tried[compiled] = compiled.measure(PEFT_TRIAL_LENGTH)
    print(f"PEFT at {short(PEFT_TRIAL_LENGTH)}:", "; ".join(f"{tried[p][0]:.2f} s in {p.settings()}" for p in tried))
    peer = min(tried, key=tried.__getitem__)
    return peer, tried[peer][1]


def compare_lora(
    ours: Spantrain, model: Path, flags: dict[str, str], lengths: list[int], scratch: Path, try_compiling: bool
) -> None:
    peer, trial_bytes = fastest_peft(ours, model, try_compiling)
    bytes_a_token = trial_bytes / PEFT_TRIAL_LENGTH
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    print(f"A LoRA step with loss on every token, and its peak resident memory. PEFT has {peer.settings()}")
    print(f"{'length':>8} {'PEFT':>20}" + "".join(f" {kind:>20} {'speed-up':>9}" for kind in flags))

    def our_step(kind: str, length: int, recompute: bool) -> tuple[float, int]:
        recipe = shlex.quote(str(write_lora_recipe(model, length, scratch)))
        work = f"step --recipe {recipe} --length {length} --repeats {steps_at(length)}"
        report = ours.bench(f"{work} --set recompute={json.dumps(recompute)} {flags[kind]}")
        return report["step_s"], report["resident_bytes"]

    def cell(seconds: float, resident: int) -> str:
        return f" {f'{seconds:.2f} s, {resident / GIB:.1f} GiB':>20}"

    for length in sorted(lengths):
        checkpointing = bytes_a_token * length > 0.85 * memory
        theirs = replace(peer, checkpointing=checkpointing).measure(length)
        if not checkpointing:
            bytes_a_token = theirs[1] / length
        own = [our_step(kind, length, checkpointing) for kind in flags]
        cells = "".join(f"{cell(*step)} {theirs[0] / step[0]:>8.2f}x" for step in own)
        note = "  all with activation checkpointing, or PEFT might not fit" if checkpointing else ""
        print(f"{short(length):>8}{cell(*theirs)}{cells}{note}", flush=True)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./run bench pretrained", description=__doc__)
    parser.add_argument("--program", type=Path, default=Path("build/spantrain"), help="the spantrain to time")
    parser.add_argument(
        "--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="a folder or a Hub name; default: %(default)s"
    )
    parser.add_argument("--only", choices=["inference", "lora"], help="default: both")
    parser.add_argument("--lengths", type=parse_lengths, help="default: 128,2k,32k for inference, and 4k,16k for LoRA")
    parser.add_argument("--attention", nargs="+", choices=KINDS, default=KINDS, help="of spantrain; default: both")
    parser.add_argument("--no-compile", action="store_true", help="do not try torch.compile on PEFT")
    parser.add_argument("--threads", type=positive, default=len(os.sched_getaffinity(0)), help="default: every core")
    parser.add_argument("--precision", choices=["auto", "fp32", "bf16"], default="auto", help="of spantrain and PEFT")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of the Superlinear model"
    )
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    if options.only != "lora" and not shutil.which(LLAMA_BENCH):
        sys.exit(f"{LLAMA_BENCH} is not on the PATH; install llama.cpp (conda-forge has it), or give --only lora")
    model = Path(options.model).resolve()
    if not model.is_dir():
        model = Path(snapshot_download(options.model, allow_patterns=["*.json", "*.safetensors"]))
    ours = Spantrain(options.program, options.threads, "cpu", options.precision)
    flags = {kind: f"--set attention.kind={kind}" for kind in options.attention}
    if "superlinear" in flags:
        flags["superlinear"] += "".join(f" --set {shlex.quote(each)}" for each in options.set)
    print(f"{processor_name()}, threads: {options.threads}\n{ours.version()}; precision: {ours.precision}")
    random.seed(1)
    with tempfile.TemporaryDirectory() as scratch:
        if options.only != "lora":
            compare_inference(ours, model, flags, options.lengths or [128, 2048, 32768], Path(scratch))
        if options.only != "inference":
            compare_lora(ours, model, flags, options.lengths or [4096, 16384], Path(scratch), not options.no_compile)


if __name__ == "__main__":
    main()
