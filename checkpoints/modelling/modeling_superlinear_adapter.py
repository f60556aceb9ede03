# SPDX-License-Identifier: Apache-2.0
"""Loads the folder that `spantrain export --adapter` writes for a Superlinear model.

Its config.json gives the attention, its base model the frozen weights, and its PEFT adapter the rest. The base may be a
dense model, so neither transformers nor PEFT could put these together.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from transformers import GenerationConfig
from transformers.utils import is_peft_available, logging

Loaded = tuple[Any, dict[str, Any]]  # a model, and the library's loading info


def holds_only_adapter(name: str | None) -> bool:
    return (
        name is not None
        and Path(name, "adapter_config.json").is_file()
        and not any(Path(name).glob("model*.safetensors"))
    )


def load_with_adapter(load: Callable[..., Loaded], folder: str, *args: object, **kwargs: object) -> Loaded:
    """Gives a PeftModel. `load` is the library's from_pretrained()."""
    if is_peft_available():  # the library passes over an import under this condition when it checks a model's needs
        from peft import PeftConfig, PeftModel
    else:
        raise ImportError(f"{folder} holds an adapter, which needs the package peft")

    adapter = PeftConfig.from_pretrained(folder)
    kwargs |= {"revision": adapter.revision, "adapter_kwargs": None}
    kwargs.setdefault("generation_config", GenerationConfig.from_pretrained(folder))
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()  # or it would report the search's weights as missing
    try:
        model, info = load(adapter.base_model_name_or_path, *args, **kwargs)
    finally:
        logging.set_verbosity(verbosity)
    saved = adapter.modules_to_save or []
    info["missing_keys"] = {name for name in info["missing_keys"] if name.rpartition(".")[0] not in saved}
    info["unexpected_keys"] = {name for name in info["unexpected_keys"] if ".search_proj" not in name}
    return PeftModel.from_pretrained(model, folder), info
