"""Steps of AdamW with clipping and decay, here and in PyTorch. Every batch holds the same four rows."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import h5py
import torch
from tokenizers import Tokenizer
from torch import Tensor

from tests.parity.families import FAMILIES, POOLED
from tests.parity.models import DENSE, MOE, SUPERLINEAR, Sample, Settings, as_stored, draw, load, logits_of
from tests.parity.verdict import Tensors, Verdict, agree, holds, within
from tests.parity.workshop import Workshop

STEPS, FEW_STEPS = 20, 4
LR, BETAS, DECAY, CLIP = 1e-3, (0.9, 0.98), 0.1, 0.5
RANK, ALPHA = 4, 8
LOSS_TOLERANCE = 1e-4


class Peer:
    """The model in transformers. With adapters, only they and the search queries train."""

    def __init__(self, folder: Path, adapters: Tensors, frozen: str | None) -> None:
        self.model = load(folder)
        self.adapters = {name: tensor.requires_grad_() for name, tensor in adapters.items()}
        for name, parameter in self.model.named_parameters():
            parameter.requires_grad_("search_proj" in name or not (adapters or (frozen and frozen in name)))
        self.trained = [each for each in (*self.model.parameters(), *adapters.values()) if each.requires_grad]

    def merged(self) -> Tensors:
        weights = {name: parameter.clone() for name, parameter in self.model.named_parameters()}
        for name, tensor in weights.items():
            changes = [self.change(stored, part) for stored, part in as_stored(self.model, {name: tensor}).items()]
            weights[name] = tensor + torch.stack(changes).view_as(tensor)
        return weights

    def change(self, name: str, weight: Tensor) -> Tensor:
        a, b = (self.adapters.get(f"{name.removesuffix('.weight')}.lora_{half}.weight") for half in "AB")
        return torch.zeros_like(weight) if a is None or b is None else ALPHA / RANK * b @ a

    def logits(self, tokens: list[int]) -> Tensor:
        inputs = {"input_ids": torch.tensor([tokens]), "use_cache": False}
        return torch.func.functional_call(self.model, self.merged(), kwargs=inputs).logits[0]

    def train(self, rows: list[list[int]], steps: int) -> Iterator[tuple[float, float]]:
        """Yields each step's loss and gradient norm."""
        groups = [{"params": [each], "weight_decay": DECAY if each.ndim > 1 else 0} for each in self.trained]
        optimizer = torch.optim.AdamW(groups, lr=LR, betas=BETAS)
        targets = torch.tensor([token for row in rows for token in row[1:]])
        for _ in range(steps):
            optimizer.zero_grad()
            loss = torch.nn.functional.cross_entropy(torch.cat([self.logits(row[:-1]) for row in rows]), targets)
            loss.backward()
            norm = torch.nn.utils.clip_grad_norm_(self.trained, CLIP)
            optimizer.step()
            yield loss.item(), norm.item()


def starting_adapters(run: Path) -> Tensors:
    """From the checkpoint of step 1. B started at zero, so A had no gradient and has only decayed."""
    with h5py.File(run / "checkpoints/step-00000001.h5") as file:
        found = {name: torch.tensor(data[()]) for name, data in file["weights"].items() if ".lora_" in name}
    return {name: each / (1 - LR * DECAY) if ".lora_A." in name else each.zero_() for name, each in found.items()}


def compare(
    shop: Workshop, what: str, settings: Settings, *, lora: bool = False, frozen: str | None = None, steps: int = STEPS
) -> Iterator[Verdict]:
    folder = draw(shop.new_path("model"), settings)
    shutil.copy(shop.own_tokenizer, folder)
    texts = [shop.prose(words) for words in (40, 55, 70, 90)]
    optimizer = {"lr": LR, "betas": BETAS, "weight_decay": DECAY, "clip": CLIP, "warmup": 0, "schedule": "constant"}
    recipe: Settings = {
        "model": {"from": str(folder)},
        "data": {"file": str(shop.text_rows(texts)), "overlong": "error"},
        "optimizer": optimizer,
        "stages": [{"length": 512, "steps": steps, "batch": len(texts), "micro_batch": 2}],
    }
    recipe |= {"lora": {"rank": RANK, "alpha": ALPHA}} if lora else {}
    recipe |= {"freeze": [frozen]} if frozen else {}
    run = shop.train(recipe, "--stop-after", "1")
    peer = Peer(folder, starting_adapters(run), frozen)
    shop.train(recipe, "--resume", run=run)

    tokenizer = Tokenizer.from_file(str(shop.own_tokenizer))
    rows = [[*tokenizer.encode(text).ids, peer.model.config.eos_token_id] for text in texts]
    losses, norms = torch.tensor(list(peer.train(rows, steps)), dtype=torch.float64).T
    lines = [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
    ours = torch.tensor([line["loss"] for line in lines if "grad_norm" in line], dtype=torch.float64)
    note = f"from {losses[0]:.2f} to {losses[-1]:.2f}, {int((norms > CLIP).sum())} steps clipped"
    yield within(f"{what}: loss over {steps} steps", float((ours - losses).abs().max()), LOSS_TOLERANCE, note)
    if (steps == STEPS and not (norms > CLIP).any()) or bool(peer.adapters) != lora:
        yield holds(f"{what}: clipping and adapters were at work", False)

    sample = Sample(rows[-1], list(range(len(rows[-1]))))
    exported = logits_of(load(shop.export(run)), sample)
    yield agree(f"{what}: logits of the export", {"logits": exported}, {"logits": peer.logits(sample.tokens)})


def check(shop: Workshop) -> Iterator[Verdict]:
    yield from compare(shop, "dense", DENSE)
    yield from compare(shop, "MoE, experts frozen", MOE, frozen="mixer.experts")
    yield from compare(shop, "Superlinear with MoE", SUPERLINEAR)
    yield from compare(shop, "Superlinear with MoE, LoRA", SUPERLINEAR, lora=True)


def check_families(shop: Workshop) -> Iterator[Verdict]:
    for family, settings in FAMILIES.items():
        yield from compare(shop, f"{family}, LoRA", settings, lora=True, steps=FEW_STEPS)
    yield from compare(shop, "llama, tied", FAMILIES["llama"] | {"tie_word_embeddings": True}, steps=FEW_STEPS)
    yield from compare(shop, "granitemoehybrid", FAMILIES["granitemoehybrid"], steps=FEW_STEPS)
    yield from compare(shop, "llama, pooled search, LoRA", FAMILIES["llama"] | POOLED, lora=True, steps=FEW_STEPS)
