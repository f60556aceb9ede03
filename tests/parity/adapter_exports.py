"""What `export --adapter` writes, loaded by PEFT and by spantrain, computes what the run does."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import torch
from peft import AutoPeftModelForCausalLM, PeftModel

from tests.parity.families import FAMILIES
from tests.parity.modelling import refused
from tests.parity.models import MOE, Sample, Settings, draw, load, logits_of
from tests.parity.verdict import Verdict, agree, holds
from tests.parity.workshop import Workshop

SEARCHING: Settings = {"kind": "superlinear", "window": 24, "router_loss": "distill"}
NEMOTRON_TARGETS = ["in_proj", "q_proj", "v_proj", "shared_experts"]


def base_of(shop: Workshop, settings: Settings) -> Path:
    folder = draw(shop.new_path("base"), settings)
    shutil.copy(shop.own_tokenizer, folder)
    return folder


def tuned(shop: Workshop, base: Path, lora: Settings, **more: object) -> Path:
    recipe = {
        "model": {"from": str(base)},
        "lora": {"rank": 3, "alpha": 5} | lora,
        "data": {"file": str(shop.text_rows([shop.prose(words) for words in range(60, 64)]))},
        "optimizer": {"lr": 0.02, "warmup": 0},
        "stages": [{"length": 256, "steps": 2}],
    }
    return shop.train(recipe | more)


@torch.no_grad()
def check_run(shop: Workshop, what: str, run: Path, base: Path, attention: Settings | None = None) -> Iterator[Verdict]:
    adapter, sample = shop.export(run, "--adapter"), Sample.draw()
    models = {"transformers": load(adapter)}
    if attention:
        flags = [f"--set=attention.{key}={value}" for key, value in attention.items()]
        models["PEFT"] = PeftModel.from_pretrained(load(shop.export(base, *flags)), adapter)
    else:
        models["PEFT"] = AutoPeftModelForCausalLM.from_pretrained(adapter)
    got = {name: logits_of(model, sample) for name, model in models.items()}
    got["spantrain"] = shop.probe(adapter, sample)["logits"]
    yield agree(f"{what}: logits", got, dict.fromkeys(got, shop.probe(run, sample)["logits"]))


def check_refusals(shop: Workshop, base: Path) -> Iterator[Verdict]:
    def export(lora: Settings) -> Path:
        return shop.export(tuned(shop, base, lora), "--adapter")

    yield refused("Nemotron-H's out_proj", "out_proj in Nemotron-H", lambda: export({}))
    yield refused("routed experts", "to export the merged model", lambda: export({"targets": ["experts"]}))
    yield refused("a part of a mixer", "a part of", lambda: export({"targets": ["q_proj"], "also_train": ["A_log"]}))
    yield refused("a model without adapters", "no LoRA adapters", lambda: shop.export(base, "--adapter"))


def check_run_as_base(shop: Workshop) -> Iterator[Verdict]:
    """The run has copied its frozen weights, so the adapter's base must be found."""
    start = shutil.copytree(shop.own_run, shop.new_path("run"))
    run = tuned(shop, start, {"targets": ["q_proj"]})
    yield from check_run(shop, "from a Superlinear run", run, start, {"kind": "superlinear"})
    moved = shutil.move(start / "export", shop.new_path("moved"))
    yield refused("a base that is a checkpoint", "--set model.from", lambda: shop.export(run, "--adapter"))
    adapter = shop.export(run, "--adapter", f"--set=model.from={moved}")
    yield holds("a base that --set names", str(moved) in (adapter / "adapter_config.json").read_text())
    shop.spantrain("export", run, "--out", adapter)
    yield holds("a merged export replaces an adapter", not any(adapter.glob("adapter_*")))


def check(shop: Workshop) -> Iterator[Verdict]:
    llama, nemotron = base_of(shop, FAMILIES["llama"] | {"tie_word_embeddings": True}), base_of(shop, MOE)
    yield from check_run(shop, "llama", tuned(shop, llama, {}), llama)
    whole: Settings = {"also_train": ["embed_tokens", "input_layernorm"]}
    yield from check_run(shop, "a tied embedding and norms in full", tuned(shop, llama, whole), llama)
    yield from check_run(shop, "llama, pooled", tuned(shop, llama, {}, attention=SEARCHING), llama, SEARCHING)
    run = tuned(shop, nemotron, {"targets": NEMOTRON_TARGETS}, attention=SEARCHING, moe={"bias_rate": 0.1})
    yield from check_run(shop, "Nemotron-H, with a search and router biases", run, nemotron, SEARCHING)
    yield from check_refusals(shop, nemotron)
    yield from check_run_as_base(shop)
