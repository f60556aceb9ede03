"""What goes through import and export is unchanged, and transformers computes with an export what we do."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from transformers import AutoTokenizer

from tests.parity.models import DENSE, MOE, SUPERLINEAR, Sample, Settings, draw, load, logits_of
from tests.parity.verdict import Tensors, Verdict, agree, holds
from tests.parity.workshop import Workshop

NEW_TOKENS = 40


def weights_in(folder: Path) -> Tensors:
    return {name: tensor for file in folder.glob("*.safetensors") for name, tensor in load_file(file).items()}


def bits_in(folder: Path) -> dict[str, object]:
    return {
        name: (tensor.dtype, tensor.shape, tensor.view(torch.uint8).numpy().tobytes())
        for name, tensor in weights_in(folder).items()
    }


def scatter(folder: Path) -> None:
    """Rewrites a model in three shards and three types, with a tensor for multi-token prediction."""
    weights = weights_in(folder) | {"mtp.layers.0.eh_proj.weight": torch.randn(48, 96)}
    (folder / "model.safetensors").unlink()
    types = [torch.bfloat16, torch.float16, torch.float32, torch.bfloat16]
    typed = [(name, tensor.to(types[at % len(types)])) for at, (name, tensor) in enumerate(weights.items())]
    shards = {f"model-{at + 1:05}-of-00003.safetensors": dict(typed[at::3]) for at in range(3)}
    for file, shard in shards.items():
        save_file(shard, folder / file, {"format": "pt"})
    index = {"metadata": {}, "weight_map": {name: file for file, shard in shards.items() for name in shard}}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index))


def round_trip(shop: Workshop, what: str, settings: Settings, *flags: str) -> Verdict:
    folder = draw(shop.new_path("model"), settings)
    scatter(folder)
    export = shop.export(folder, *flags)
    load(export)
    before, after = bits_in(folder), bits_in(export)
    changed = [name for name in before | after if before.get(name) != after.get(name)]
    figures = f"{len(before)} tensors, from 3 files to {len(list(export.glob('*.safetensors')))}"
    return holds(f"{what}: same names, types and bits", not changed, ", ".join(changed) or figures)


def compare(shop: Workshop, what: str, source: Path, *flags: str, stock: bool = False) -> Iterator[Verdict]:
    export = shop.export(source, *flags)
    model, sample = load(export, own_code=not stock), Sample.draw()
    ours = shop.probe(source, sample, *flags)["logits"]
    yield agree(f"{what}: logits", {"logits": ours}, {"logits": logits_of(model, sample)})

    tokenizer = AutoTokenizer.from_pretrained(export, trust_remote_code=not stock)
    prompt = shop.prose(200)
    inputs = tokenizer(prompt, return_tensors="pt")
    new = model.generate(**inputs, max_new_tokens=NEW_TOKENS)[0, inputs["input_ids"].shape[1] :].tolist()
    text = tokenizer.decode(new[:-1] if new[-1] == tokenizer.eos_token_id else new)
    options = ("--prompt", prompt, "--max-new-tokens", str(NEW_TOKENS), "--threads", "1", *flags)
    same = shop.spantrain("generate", source, *options) in (text, text + "\n")
    yield holds(f"{what}: greedy continuation", same, f"{len(new)} tokens")


def check(shop: Workshop) -> Iterator[Verdict]:
    yield round_trip(shop, "dense", DENSE)
    yield round_trip(shop, "latent MoE", MOE | {"moe_latent_size": 20}, "--set", "export.shard_size=50K")
    yield round_trip(shop, "Superlinear", SUPERLINEAR)
    for what, settings in (("dense with MoE", MOE), ("Superlinear", SUPERLINEAR)):
        folder = draw(shop.new_path("model"), settings)
        shutil.copy(shop.own_tokenizer, folder)
        yield from compare(shop, what, folder, stock=settings is MOE)
    yield from compare(shop, "trained from scratch", shop.own_run)
    yield from compare(shop, "the same, exported as dense", shop.own_run, "--set", "attention.kind=dense", stock=True)
