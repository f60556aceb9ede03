"""The modelling file of a Superlinear export, used as people use a model in transformers."""

import json
import shutil
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor
from torch.overrides import TorchFunctionMode
from transformers import AutoModelForCausalLM, DynamicCache, PreTrainedModel
from transformers.cli.serving.model_manager import ModelLoader

from tests.parity.exports import bits_in, compare, weights_in
from tests.parity.families import FAMILIES, POOLED, SHIFTED
from tests.parity.models import SUPERLINEAR, Sample, Settings, draw, load, logits_of, probe, steps
from tests.parity.verdict import Tensors, Verdict, agree, holds, within
from tests.parity.workshop import Workshop

LONG = 8192


def refused(what: str, wording: str, attempt: Callable[[], object]) -> Verdict:
    try:
        attempt()
    except (ValueError, RuntimeError) as error:
        return holds(f"refused: {what}", wording in str(error), "" if wording in str(error) else str(error))
    return holds(f"refused: {what}", False)


def check_loading(shop: Workshop, export: Path) -> Iterator[Verdict]:
    def load_with(weights: Tensors) -> None:
        folder = shutil.copytree(export, shop.new_path("altered"))
        save_file(weights, folder / "model.safetensors", {"format": "pt"})
        AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)

    def load_without(part: str) -> None:
        load_with({name: tensor for name, tensor in weights.items() if part not in name})

    weights = weights_in(export)
    yield refused("missing search queries", "search_proj", lambda: load_without("search_proj"))
    yield refused("a missing expert", "mismatch", lambda: load_without("experts.5.up_proj"))
    yield refused("an extra tensor", "stray", lambda: load_with(weights | {"backbone.stray": torch.ones(1)}))

    saved = shop.new_path("saved")
    load(export).save_pretrained(saved)
    yield holds("save_pretrained, then our export: same bits", bits_in(shop.export(saved)) == bits_in(export))


def check_server_loads(shop: Workshop) -> Iterator[Verdict]:
    """With the loader of `transformers serve`, also after the library has saved the model again."""
    export, saved = shop.export(shop.own_run), shop.new_path("saved")
    load(export).save_pretrained(saved)
    shutil.copy(export / "tokenizer.json", saved)
    shutil.copy(export / "tokenizer_config.json", saved)
    for what, folder in (("an export", export), ("a saved export", saved)):
        model, _ = ModelLoader(device="cpu", trust_remote_code=True).load_model_and_processor(str(folder))
        named = json.loads((folder / "config.json").read_text())["architectures"]
        yield holds(f"transformers serve loads {what}", named == [type(model).__name__])


def stepwise_logits(model: PreTrainedModel, tokens: Tensor, mask: Tensor) -> Tensor:
    """Through the cache: two pieces of many tokens, then single ones."""
    cache, length = DynamicCache(config=model.config), tokens.shape[1]
    cuts = [0, length // 3, *range(length - 5, length + 1)]
    pieces = [
        model(tokens[:, begin:end], attention_mask=mask[:, :end], cache=cache, use_cache=True).logits
        for begin, end in pairwise(cuts)
    ]
    return torch.cat(pieces, 1)


@torch.no_grad()
def check_batches(model: PreTrainedModel, label: str = "") -> Iterator[Verdict]:
    tokens = torch.tensor([Sample.draw(300).tokens for _ in range(3)])
    place = torch.arange(300)
    for what, mask in (
        ("left padding", place >= torch.tensor([[0], [37], [150]])),
        ("right padding", place < torch.tensor([[300], [263], [150]])),
    ):
        alone = torch.cat([model(row[real][None]).logits[0] for row, real in zip(tokens, mask, strict=True)])
        got = {"at once": model(tokens, attention_mask=mask).logits, "cached": stepwise_logits(model, tokens, mask)}
        yield agree(
            f"{label}{what}, at once and cached", {k: v[mask] for k, v in got.items()}, dict.fromkeys(got, alone)
        )


@torch.no_grad()
def check_refusals(model: PreTrainedModel) -> Iterator[Verdict]:
    tokens, place = torch.tensor([Sample.draw(300).tokens]), torch.arange(300)
    yield refused("packed rows", "packed", lambda: model(tokens, position_ids=(place % 100)[None]))
    yield refused(
        "a static cache", "dynamic", lambda: model.generate(tokens, max_new_tokens=2, cache_implementation="static")
    )


class LargestResult(TorchFunctionMode):
    elements = 0

    def __torch_function__(
        self, function: Callable[..., object], _: object, args: tuple[object, ...] = (), kwargs: Settings | None = None
    ) -> object:
        result = function(*args, **kwargs or {})
        if isinstance(result, Tensor):
            self.elements = max(self.elements, result.numel())
        return result


@torch.no_grad()
def check_memory(model: PreTrainedModel, label: str = "") -> Verdict:
    """With padding, for which the library's own attention gets a mask of length x length."""
    tokens = torch.tensor([Sample.draw(LONG).tokens])
    with LargestResult() as largest:
        model(tokens, attention_mask=torch.arange(LONG)[None] > 0)
    return within(f"{label}{LONG} tokens: the largest tensor / length^2", largest.elements / LONG**2, 0.1)


@torch.no_grad()
def check_further_steps(shop: Workshop) -> Verdict:
    """The cache's second piece crosses from dense attention to the search."""
    export = shop.export(draw(shop.new_path("model"), SUPERLINEAR | steps(3, dense_below=150)))
    sample = Sample.draw(300)
    tokens = torch.tensor([sample.tokens])
    cached = stepwise_logits(load(export), tokens, torch.ones_like(tokens))[0, sample.loss_positions]
    ours = shop.probe(export, sample)["logits"]
    return agree("3 steps, dense below 150: exported, and cached", {"logits": cached}, {"logits": ours})


@torch.no_grad()
def check_bf16(export: Path, label: str = "") -> Verdict:
    """Rounding changes some rows' choice of spans or experts, so the median row is the measure."""
    sample = Sample.draw()
    exact, rounded = logits_of(load(export), sample), logits_of(load(export, torch.bfloat16), sample)
    errors = (rounded - exact).norm(dim=1) / exact.norm(dim=1)
    return within(f"{label}bf16: logits of the median row", float(errors.median()), 0.05)


def check(shop: Workshop) -> Iterator[Verdict]:
    export = shop.export(draw(shop.new_path("model"), SUPERLINEAR))
    yield refused("loading without trust_remote_code", "trust_remote_code", lambda: load(export, own_code=False))
    yield from check_loading(shop, export)
    yield from check_server_loads(shop)
    model = load(export)
    yield from check_batches(model)
    yield from check_refusals(model)
    yield check_memory(model)
    yield check_further_steps(shop)
    yield check_bf16(export)


@torch.no_grad()
def check_beams(model: PreTrainedModel) -> Verdict:
    """Beam search reorders the cache, and with it what the pooled search has stored."""
    tokens = torch.tensor([Sample.draw(150).tokens])
    cached, anew = (model.generate(tokens, max_new_tokens=30, num_beams=3, use_cache=use) for use in (True, False))
    return holds("pooled: beam search, with and without the cache", torch.equal(cached, anew))


def check_recomputation(export: Path) -> Verdict:
    """Later layers take the pooled search's scores from an earlier one, which is recomputed apart from them."""
    model, sample = load(export).train(), Sample.draw()
    plain = probe(model, sample)
    model.activation_checkpointing_enable()
    return agree("pooled: gradients under activation checkpointing", probe(model, sample), plain)


def check_families(shop: Workshop) -> Iterator[Verdict]:
    for family, settings in FAMILIES.items():
        folder = draw(shop.new_path("model"), settings | POOLED)
        shutil.copy(shop.own_tokenizer, folder)
        yield from compare(shop, f"{family}, pooled", folder)
        yield from check_batches(load(folder), f"{family}, pooled: ")
    yield from check_batches(load(draw(shop.new_path("model"), FAMILIES["llama"] | SHIFTED)), "llama, shifted: ")

    export = shop.export(draw(shop.new_path("model"), FAMILIES["llama"] | POOLED))
    model, saved = load(export), shop.new_path("saved")
    model.save_pretrained(saved)
    yield holds("pooled: save_pretrained, then our export: same bits", bits_in(shop.export(saved)) == bits_in(export))
    yield from check_refusals(model)
    yield check_beams(model)
    yield check_memory(model, "pooled: ")
    yield check_recomputation(export)
    yield check_bf16(export, "pooled: ")
