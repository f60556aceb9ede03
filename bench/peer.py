"""nano-mini's Mamba mixer and whole training step in transformers.

As a program it takes one step, with the settings that its argument gives as JSON, so that its memory can be measured.
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
import yaml
from transformers import NemotronHConfig, NemotronHForCausalLM, logging
from transformers.models.nemotron_h.modeling_nemotron_h import NemotronHMamba2Mixer

from attention import DTYPES
from compiling import compile_layers

logging.set_verbosity_error()  # it would say that its GPU-only kernels are not installed

RECIPE = Path(__file__).resolve().parent.parent / "recipes" / "nano-mini.yaml"

Work = Callable[[], None]


@dataclass(frozen=True)
class Transformers:
    threads: int
    device: str
    precision: str
    chunk_size: int = 128
    experts: str = "eager"
    checkpointing: bool = False
    compiled: bool = False

    def config(self) -> NemotronHConfig:
        return NemotronHConfig(**yaml.safe_load(RECIPE.read_text())["model"] | {"chunk_size": self.chunk_size})

    def mixer_pass(self, length: int) -> Work:
        config, dtype = self.config(), DTYPES[self.precision]
        mixer = NemotronHMamba2Mixer(config, layer_idx=0).to(self.device, dtype).train()
        x = torch.randn(1, length, config.hidden_size, device=self.device, dtype=dtype)
        d_out = torch.randn_like(x)

        def work() -> None:
            mixer(x.detach().requires_grad_()).backward(d_out)

        return work

    def training_step(self, length: int, loss_rows: int) -> Work:
        config = self.config()
        model = NemotronHForCausalLM(config).to(self.device, DTYPES[self.precision]).train()
        model.set_attn_implementation("sdpa")
        model.set_experts_implementation(self.experts)
        if self.checkpointing:
            model.gradient_checkpointing_enable()
        if self.compiled:
            compile_layers(model, dynamic=False)
        optimizer = torch.optim.AdamW(model.parameters(), lr=1e-4, fused=True)
        tokens = torch.randint(config.vocab_size, (1, length), device=self.device)
        answer = torch.randint(config.vocab_size, (loss_rows,), device=self.device)

        def work() -> None:
            logits = model(tokens, use_cache=False, logits_to_keep=loss_rows).logits[0]
            torch.nn.functional.cross_entropy(logits, answer).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            optimizer.zero_grad()

        return work

    def seconds(self, work: Work, repeats: int) -> float:
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            work()
            if self.device == "cuda":
                torch.cuda.synchronize()
            times.append(time.perf_counter() - start)
        torch.cuda.empty_cache()  # spantrain's turn needs the memory
        return min(times)


if __name__ == "__main__":
    settings, shape = json.loads(sys.argv[1])
    torch.set_num_threads(settings["threads"])
    Transformers(**settings).training_step(*shape)()
