"""A LoRA step in transformers with PEFT. It runs as a program of its own, so that its memory can be measured."""

import json
import math
import sys
import time
from dataclasses import asdict, dataclass

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM

from attention import DTYPES
from compiling import compile_layers, finishes
from contenders import output_of

LORA_RANK = 16
WARM_UP_LENGTH = 512


def steps_at(length: int) -> int:
    return 2 if length <= 4096 else 1


@dataclass(frozen=True)
class PeftStep:
    model: str
    threads: int
    precision: str
    compiled: bool = False
    checkpointing: bool = False

    def settings(self) -> str:
        return f"{self.precision}, {'with' if self.compiled else 'without'} torch.compile"

    def seconds(self, length: int) -> float:
        """The best step after a short one, or infinity if compiling does not finish."""
        torch.set_num_threads(self.threads)
        base = AutoModelForCausalLM.from_pretrained(
            self.model, dtype=DTYPES[self.precision], attn_implementation="sdpa"
        )
        if self.checkpointing:
            base.gradient_checkpointing_enable()
        # By default, PEFT keeps the adapters of a bf16 model in fp32, which is slower.
        adapters = LoraConfig(r=LORA_RANK, target_modules="all-linear")
        model = get_peft_model(base, adapters, autocast_adapter_dtype=False).train()
        if self.compiled:
            compile_layers(base, dynamic=True)
            base.loss_function = torch.compile(base.loss_function, dynamic=True)
        trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        optimizer = torch.optim.AdamW(trained, lr=1e-4, fused=True)

        def step(count: int) -> float:
            tokens = torch.randint(base.config.vocab_size, (1, count))
            start = time.perf_counter()
            model(tokens, labels=tokens, use_cache=False).loss.backward()
            torch.nn.utils.clip_grad_norm_(trained, 1.0)
            optimizer.step()
            optimizer.zero_grad()
            return time.perf_counter() - start

        if not self.compiled:
            step(WARM_UP_LENGTH)
        elif not finishes(lambda: step(WARM_UP_LENGTH)):
            return math.inf
        return min(step(length) for _ in range(steps_at(length)))

    def measure(self, length: int) -> tuple[float, int]:
        """A step's seconds, and the peak resident bytes."""
        printed, resident = output_of([sys.executable, __file__, json.dumps([asdict(self), length])])
        return float(printed.splitlines()[-1]), resident


if __name__ == "__main__":
    settings, tokens_in_step = json.loads(sys.argv[1])
    print(PeftStep(**settings).seconds(tokens_in_step))
