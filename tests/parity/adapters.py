"""Adapters that PEFT saved: our logits with the adapter's folder, beside PEFT's with the adapter still unmerged."""

import warnings
from collections.abc import Iterator

import torch
from peft import LoraConfig, get_peft_model

from tests.parity.families import BIASES, FAMILIES
from tests.parity.models import Sample, Settings, draw, load, logits_of
from tests.parity.verdict import Verdict, agree
from tests.parity.workshop import Workshop

TIED = FAMILIES["llama"] | {"tie_word_embeddings": True}
UNTIED = FAMILIES["llama"] | {"tie_word_embeddings": False}
PATTERNS: Settings = {
    "rank_pattern": {"v_proj": 2, "layers.1.mlp.up_proj": 7},
    "alpha_pattern": {"^model.layers.0.self_attn.q_proj": 40, "down_proj": 3},
}
ON_EMBEDDING: Settings = {"target_modules": ["embed_tokens", "v_proj"]}
CASES: list[tuple[str, Settings, Settings]] = [
    ("rank_pattern and alpha_pattern", TIED, PATTERNS),
    ("the same, rank-stabilised", TIED, PATTERNS | {"use_rslora": True}),
    ("modules_to_save: head and norms", TIED, {"modules_to_save": ["lm_head", "input_layernorm"]}),
    ("modules_to_save: a tied embedding", TIED, {"modules_to_save": ["embed_tokens"]}),
    ("the same, kept tied", TIED, {"modules_to_save": ["embed_tokens"], "ensure_weight_tying": True}),
    ("on the embedding and the head", UNTIED, {"target_modules": ["embed_tokens", "lm_head"]}),
    ("on a tied embedding", TIED, ON_EMBEDDING),
    ("the same, kept tied", TIED, ON_EMBEDDING | {"ensure_weight_tying": True}),
    ("DoRA, with trained biases", TIED | BIASES, {"use_dora": True, "bias": "all"}),
    ("a hybrid", FAMILIES["bamba"], {"target_modules": ["in_proj", "q_proj", "gate_proj"]}),
]


def check(shop: Workshop) -> Iterator[Verdict]:
    for what, settings, lora in CASES:
        base, adapter = draw(shop.new_path("model"), settings), shop.new_path("adapter")
        keys: Settings = {"r": 4, "lora_alpha": 6, "target_modules": "all-linear"}
        sample = Sample.draw(40)
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            model = get_peft_model(load(base), LoraConfig(**(keys | lora)))
            for parameter in model.parameters():
                if parameter.requires_grad:
                    parameter.add_(0.1 * torch.randn_like(parameter))
            model.save_pretrained(adapter)
            theirs = logits_of(model.eval(), sample)
        yield agree(what, {"logits": shop.probe(adapter, sample)["logits"]}, {"logits": theirs})
