"""Scores an export in transformers on a file of RULER's rows, by greedy generation, as `spantrain eval --data` does."""

import argparse
import json
import sys
import time
from pathlib import Path
from typing import Any

import transformers
from transformers import AutoModelForCausalLM, AutoTokenizer

NEW_TOKENS = 128
TEMPLATES = {
    "plain": "{prompt}",
    "nemotron": "<|im_start|>system\n<|im_end|>\n<|im_start|>user\n{prompt}<|im_end|>\n"
    "<|im_start|>assistant\n<think></think>",
}


def template_of(export: Path) -> str:
    notes = export / "spantrain.json"
    return str(json.loads(notes.read_text()).get("template", "plain")) if notes.exists() else "plain"


def prompt_of(row: dict[str, Any], template: str) -> str:
    before, _, after = TEMPLATES.get(template, template).partition("{prompt}")
    prefix: str = row.get("answer_prefix") or ""
    text: str = row["input"].removesuffix(prefix)
    return (text if text.startswith(before) and text.endswith(after) else before + text + after) + prefix


def main() -> int:
    parser = argparse.ArgumentParser(prog="./run parity score", description=__doc__)
    parser.add_argument("export", type=Path, help="a Hugging Face folder; its code is run")
    parser.add_argument("--data", type=Path, required=True, help="JSONL, such as `spantrain data` writes")
    parser.add_argument("--template", help="plain, nemotron, or text that holds {prompt}; default: the export's")
    parser.add_argument("--dtype", choices=["auto", "float32", "bfloat16"], default="auto", help="auto: the export's")
    parser.add_argument("--at-least", type=float, default=0, metavar="SCORE", help="exit with 1 below this")
    options = parser.parse_args()
    for path in (options.export / "config.json", options.data):
        if not path.is_file():
            parser.error(f"there is no file {path}")
    rows = [json.loads(line) for line in options.data.read_bytes().splitlines() if line.strip()]
    if not rows or not all(row.get("input") and row.get("outputs") for row in rows):
        parser.error(f'{options.data} needs rows with "input" and "outputs"')

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    tokenizer = AutoTokenizer.from_pretrained(options.export, trust_remote_code=True)
    model = AutoModelForCausalLM.from_pretrained(options.export, trust_remote_code=True, dtype=options.dtype)
    template = options.template or template_of(options.export)
    total = 0.0
    for number, row in enumerate(rows, 1):
        start = time.perf_counter()
        inputs = tokenizer(prompt_of(row, template), add_special_tokens=False, return_tensors="pt")
        length = inputs["input_ids"].shape[1]
        tokens = model.generate(**inputs, max_new_tokens=NEW_TOKENS, do_sample=False)[0, length:]
        said = tokenizer.decode(tokens, skip_special_tokens=True)
        total += sum(output.lower() in said.lower() for output in row["outputs"]) / len(row["outputs"])
        seconds = time.perf_counter() - start
        print(f"{number}/{len(rows)}: {length} tokens, {seconds:.1f} s, {row['outputs']}: {said!r}", file=sys.stderr)
    score = 100 * total / len(rows)
    print(json.dumps({"score": score, "samples": len(rows), "dtype": str(model.dtype).removeprefix("torch.")}))
    return int(score < options.at_least)


if __name__ == "__main__":
    sys.exit(main())
