"""Small models that transformers draws and saves, and what it computes with them."""

import copy
import importlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import torch
import transformers
from torch import Tensor
from transformers import AutoModelForCausalLM, PreTrainedModel

from tests.parity.verdict import Tensors

Settings = dict[str, object]

VOCABULARY = 320
# Mistakes in Mamba's groups and in shared KV heads show only with more than one, and fewer than there are heads.
SIZES: Settings = {
    "vocab_size": VOCABULARY,
    "hidden_size": 48,
    "intermediate_size": 80,
    "mamba_num_heads": 6,
    "mamba_head_dim": 16,
    "n_groups": 2,
    "ssm_state_size": 16,
    "chunk_size": 32,
    "num_attention_heads": 6,
    "num_key_value_heads": 2,
    "head_dim": 16,
    "n_routed_experts": 12,
    "num_experts_per_tok": 3,
    "moe_intermediate_size": 24,
    "moe_shared_expert_intermediate_size": 40,
    "routed_scaling_factor": 2.5,
}


def spans(**settings: object) -> Settings:
    """The window is 24 keys unless `sw_index` or `search_power` changes it."""
    return {f"span_attention_{key}": value for key, value in ({"sw_index": 4} | settings).items()}


def steps(count: int, **settings: float) -> Settings:
    """A search of that many steps, with the exponents that go with it."""
    usual = {"search_steps": count, "search_power": 1 / count, "span_power": 1 - 1 / count, "sw_index": 1}
    return spans(**usual | settings)


DENSE: Settings = {"hybrid_override_pattern": "M-M*-*"}
MOE: Settings = {"hybrid_override_pattern": "MEM*E"}
SUPERLINEAR: Settings = {"hybrid_override_pattern": "M*EM*-"} | spans()


@dataclass(frozen=True)
class Sample:
    tokens: list[int]
    loss_positions: list[int]

    @classmethod
    def draw(cls, length: int = 420) -> Self:
        """The default is more than three chunks of either scan. The loss is on every third position."""
        return cls(torch.randint(VOCABULARY, (length,)).tolist(), list(range(0, length - 1, 3)))


def redraw(name: str, tensor: Tensor, router_bias: float) -> None:
    """Unlike a fresh model's, these values let every part of every layer matter to the output."""
    if name.endswith("dt_bias"):
        tensor.copy_(torch.linspace(-9, 0, len(tensor)))  # time steps from 1e-4 up
    elif name.endswith("A_log"):
        tensor.uniform_(-2, 3)
    elif name.endswith("e_score_correction_bias"):
        tensor.normal_(router_bias, 0.05)
    elif tensor.ndim == 1:
        tensor.normal_(0 if name.endswith("bias") else 1, 0.2)
    else:
        tensor.normal_(0, 1 if "embed" in name else tensor.shape[-1] ** -0.5)


def draw(folder: Path, settings: Settings, router_bias: float = 0) -> Path:
    """A Nemotron-H of SIZES, unless `settings` name another model_type."""
    keys = dict(settings) if "model_type" in settings else SIZES | settings
    family = str(keys.pop("model_type", "nemotron_h"))
    name = transformers.CONFIG_MAPPING[family].__name__.removesuffix("Config")
    if "span_attention_sw_index" in settings:
        module = importlib.import_module(f"checkpoints.modelling.modeling_{family}_superlinear")
        model_class = getattr(module, f"{name}SuperlinearForCausalLM")
        model_class.config_class.register_for_auto_class()
        model_class.register_for_auto_class("AutoModelForCausalLM")
    else:
        model_class = getattr(transformers, f"{name}ForCausalLM")
    model = model_class(model_class.config_class(**copy.deepcopy(keys)))
    for name, tensor in model.state_dict().items():  # a tied weight is drawn last as the head, so logits stay moderate
        redraw(name, tensor, router_bias)
    model.save_pretrained(folder)
    return folder


def load(folder: Path, dtype: torch.dtype = torch.float32, *, own_code: bool = True) -> PreTrainedModel:
    model, info = AutoModelForCausalLM.from_pretrained(
        folder, dtype=dtype, trust_remote_code=own_code, output_loading_info=True
    )
    if any(info.values()):
        raise ValueError(f"transformers did not load {folder} whole: {info}")
    return model


GRANITE_NAMES = {
    ".experts.gate_up_proj": ".input_linear.weight",
    ".experts.down_proj": ".output_linear.weight",
    ".router.weight": ".router.layer.weight",
}


def as_stored(model: PreTrainedModel, tensors: Tensors) -> Tensors:
    """From the library's names and stacked experts to those of the files."""
    if not model.config.model_type.startswith("nemotron_h"):
        pattern = "|".join(map(re.escape, GRANITE_NAMES))
        return {re.sub(pattern, lambda found: GRANITE_NAMES[found[0]], name): each for name, each in tensors.items()}
    stored: Tensors = {}
    for name, tensor in tensors.items():
        name = re.sub(r"^model\.", "backbone.", name)
        if match := re.fullmatch(r"(.*\.experts)\.(\w+)", name):
            stored |= {f"{match[1]}.{expert}.{match[2]}.weight": part for expert, part in enumerate(tensor)}
        else:
            stored[name] = tensor
    return stored


def logits_of(model: PreTrainedModel, sample: Sample) -> Tensor:
    return model(torch.tensor([sample.tokens]), use_cache=False).logits[0, sample.loss_positions]


def probe(model: PreTrainedModel, sample: Sample) -> Tensors:
    """What `spantrain probe` writes."""
    logits = logits_of(model, sample)
    loss = torch.nn.functional.cross_entropy(logits, torch.tensor(sample.tokens[1:])[sample.loss_positions])
    parameters = dict(model.named_parameters())
    found = torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True)
    gradients = as_stored(model, dict(zip(parameters, found, strict=True)))
    return {"logits": logits, "loss": loss[None]} | {f"grad.{name}": each for name, each in gradients.items()}
